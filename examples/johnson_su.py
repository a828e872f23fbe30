"""Johnson's SU law as shocks: ``shape arcsinh(x) - skew`` is Gaussian, and z is x standardised."""

import numpy as np
import pytensor.tensor as pt

import volpm as vp


class JohnsonSU(vp.ShockLaw):
    def parameters(self):
        skew = vp.Parameter("skew", lower=-20, upper=20)
        return [skew, vp.Parameter("shape", lower=0.5, upper=50)]

    def initial_values(self):
        return {"skew": 0.0, "shape": 2.0}

    def log_density(self, p, z):
        w, tilt = pt.exp(p.shape**-2), p.skew / p.shape
        mean = pt.sqrt(w) * pt.sinh(tilt)
        deviation = pt.sqrt((w - 1) * (w * pt.cosh(2 * tilt) + 1) / 2)
        x = mean + deviation * z
        normal = p.shape * pt.arcsinh(x) - p.skew
        slope = p.shape * deviation / pt.sqrt(1 + x**2)
        return pt.log(slope) - (normal**2 + np.log(2 * np.pi)) / 2


if __name__ == "__main__":
    returns = vp.log_returns(vp.datasets.ecb_rates()["JPY"])
    fit = vp.fit(vp.Model(vp.GJR(), shocks=JohnsonSU()), returns)
    print(fit.summary())
    print(fit.forecast(5, seed=1).value_at_risk(0.01))
