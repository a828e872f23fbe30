"""Engle and Lee's (1999) component GARCH: the variance h reverts to a slow trend q."""

import volpm as vp


class Component(vp.Family):
    def parameters(self):
        weights = [vp.Parameter(name, lower=0) for name in ("alpha", "beta", "phi")]
        rho = vp.Parameter("rho", lower=0, upper=1, strict="upper")
        return [vp.Parameter("omega", lower=0, strict=True, units=2), *weights, rho]

    def news(self, p, e, state):
        return {"square": e**2}

    def step(self, p, past, x):
        square, h, q = past.square[1], past.h[1], past.q[1]
        trend = p.omega + p.rho * q + p.phi * (square - h) + x
        return {"q": trend, "h": trend + p.alpha * (square - q) + p.beta * (h - q)}

    def variance(self, p, state):
        return state.h

    def state_at(self, p, variance):
        return {"q": variance, "h": variance}

    def initial_values(self, variance):
        yield {"omega": 0.005 * variance, "alpha": 0.05, "beta": 0.85, "phi": 0.03, "rho": 0.995}
        yield {"omega": 0.02 * variance, "alpha": 0.05, "beta": 0.3, "phi": 0.05, "rho": 0.98}

    def constraints(self, p, e):
        return {"alpha + beta < rho": p.rho - p.alpha - p.beta, "phi < beta": p.beta - p.phi}


if __name__ == "__main__":
    print(vp.fit(Component(), vp.log_returns(vp.datasets.ecb_rates()["JPY"])).summary())
