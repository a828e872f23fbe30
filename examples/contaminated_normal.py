"""Shocks that are Gaussian, but `wide` times as large with the probability `share`."""

import numpy as np
import pytensor.tensor as pt

import volpm as vp


class Contaminated(vp.ShockLaw):
    def parameters(self):
        return [
            vp.Parameter("share", lower=1e-4, upper=0.5),
            vp.Parameter("wide", lower=1, upper=20),
        ]

    def initial_values(self):
        return {"share": 0.1, "wide": 2.0}

    def log_density(self, p, z):
        calm = 1 / (1 - p.share + p.share * p.wide**2)  # so that z has the variance 1
        parts = [
            pt.log(weight) - (pt.log(2 * np.pi * variance) + z**2 / variance) / 2
            for weight, variance in ((1 - p.share, calm), (p.share, calm * p.wide**2))
        ]
        return pt.logaddexp(*parts)


if __name__ == "__main__":
    returns = vp.log_returns(vp.datasets.ecb_rates()["JPY"])
    fit = vp.fit(vp.Model(vp.GJR(), shocks=Contaminated()), returns)
    print(fit.summary())
    print(fit.forecast(5, seed=1).value_at_risk(0.01))
