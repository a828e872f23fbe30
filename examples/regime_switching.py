"""Haas, Mittnik and Paolella's (2004) switching GARCH: two variances, under Hamilton's filter."""

import pytensor.tensor as pt

import volpm as vp


class RegimeSwitching(vp.Recursion):
    def parameters(self):
        omega = vp.Parameter("omega", size=2, lower=0, strict=True, units=2)
        shares = [vp.Parameter(name, size=2, lower=0, upper=1) for name in ("alpha", "beta")]
        return [omega, *shares, vp.Parameter("stay", size=2, lower=0, upper=1, strict="upper")]

    def initial_values(self, variance):
        garch = {"omega": [0.02 * variance, 0.1 * variance], "alpha": 0.05, "beta": 0.9}
        yield {**garch, "stay": [0.99, 0.98]}  # long spells
        yield {**garch, "stay": [0.9, 0.3]}  # short bursts

    def start(self, p, data):
        leave = 1 - p.stay
        return {"h": pt.full(2, pt.mean(data.y**2)), "chance": leave[::-1] / leave.sum()}

    def laws(self, p, state, now):
        return {"y": vp.Mixture(state.chance, [vp.Normal().at(0, pt.sqrt(h)) for h in state.h])}

    def update(self, p, state, now):
        density = pt.special.softmax(-(pt.log(state.h) + now.y**2 / state.h) / 2)
        seen = state.chance * density / pt.dot(state.chance, density)
        chance = p.stay * seen + ((1 - p.stay) * seen)[::-1]
        return {"h": p.omega + p.alpha * now.y**2 + p.beta * state.h, "chance": chance}


if __name__ == "__main__":
    print(vp.fit(RegimeSwitching(), vp.log_returns(vp.datasets.ecb_rates()["JPY"])).summary())
