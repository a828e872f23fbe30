"""Harvey's Beta-t-EGARCH: ``y = exp(omega + l) t``, where l follows the score u of Student's t."""

import numpy as np
import pytensor.tensor as pt

import volpm as vp


class BetaTEGARCH(vp.Recursion):
    def parameters(self):
        omega, kappa, leverage = map(vp.Parameter, ["omega", "kappa", "leverage"])
        beta = vp.Parameter("beta", lower=-1, upper=1, strict=True)
        return [omega, beta, kappa, leverage, vp.Parameter("nu", lower=2.05, upper=500)]

    def initial_values(self, variance):
        omega = np.log(0.75 * variance) / 2
        yield {"omega": omega, "beta": 0.97, "kappa": 0.04, "leverage": 0.0, "nu": 8.0}

    def start(self, p, data):
        return {"l": 0.0}

    def laws(self, p, state, now):
        deviation = pt.exp(p.omega + state.l) * pt.sqrt(p.nu / (p.nu - 2))
        return {"y": vp.StudentT().at(0, deviation, nu=p.nu)}

    def update(self, p, state, now):
        t = now.y / pt.exp(p.omega + state.l)
        u = (p.nu + 1) * t**2 / (p.nu + t**2) - 1
        return {"l": p.beta * state.l + p.kappa * u + p.leverage * pt.sign(-now.y) * (u + 1)}


if __name__ == "__main__":
    print(vp.fit(BetaTEGARCH(), vp.log_returns(vp.datasets.ecb_rates()["JPY"])).summary())
