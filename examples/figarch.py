"""FIGARCH: past squares, weighted by the terms of ``1 - (1 - phi L)(1 - L)^d / (1 - beta L)``."""

import pytensor.tensor as pt
from pytensor import scan

import volpm as vp


class FIGARCH(vp.Recursion):
    def parameters(self):
        shares = [vp.Parameter(n, lower=0, upper=1, strict="upper") for n in ("phi", "d", "beta")]
        return [vp.Parameter("omega", lower=0, strict=True, units=2), *shares]

    def initial_values(self, variance):
        yield {"omega": 0.03 * variance, "phi": 0.2, "d": 0.4, "beta": 0.5}

    def start(self, p, data):
        return {"squares": pt.full(1000, pt.mean(data.y**2))}

    def laws(self, p, state, now):
        k = pt.arange(1, state.squares.size + 1)
        c = pt.concatenate([[1.0], pt.cumprod((k - 1 - p.d) / k)])  # the terms of (1 - L)^d
        terms = p.phi * c[:-1] - c[1:]
        weights = scan(lambda a, w: a + p.beta * w, terms, -pt.ones(()), return_updates=False)
        return {"y": vp.Normal().at(0, pt.sqrt(p.omega / (1 - p.beta) + weights @ state.squares))}

    def update(self, p, state, now):
        return {"squares": pt.concatenate([[now.y**2], state.squares[:-1]])}

    def constraints(self, p, e):  # enough for no weight to be negative
        return {"2 phi + d < 1": 1 - p.d - 2 * p.phi, "beta < d + phi": p.d + p.phi - p.beta}


if __name__ == "__main__":
    print(vp.fit(FIGARCH(), vp.log_returns(vp.datasets.ecb_rates()["JPY"])).summary())
