"""GARCH with Hansen's (1994) skewed t, whose skew ``0.99 tanh(tilt)`` follows the last shocks."""

import pytensor.tensor as pt

import volpm as vp


class TimeVaryingSkew(vp.Recursion):
    def parameters(self):
        omega = vp.Parameter("omega", lower=0, strict=True, units=2)
        shares = [vp.Parameter(name, lower=0, upper=1) for name in ("alpha", "beta")]
        rho = vp.Parameter("rho", lower=-1, upper=1, strict=True)
        nu = vp.Parameter("nu", lower=2.05, upper=500)
        return [omega, *shares, vp.Parameter("level"), vp.Parameter("kappa"), rho, nu]

    def initial_values(self, variance):
        shape = {"level": 0.0, "kappa": 0.03, "rho": 0.5, "nu": 8.0}
        yield {"omega": 0.02 * variance, "alpha": 0.08, "beta": 0.9, **shape}

    def start(self, p, data):
        return {"h": pt.mean(data.y**2), "tilt": p.level}

    def laws(self, p, state, now):
        return {"y": vp.SkewT().at(0, pt.sqrt(state.h), nu=p.nu, skew=0.99 * pt.tanh(state.tilt))}

    def update(self, p, state, now):
        z = now.y / pt.sqrt(state.h)
        return {
            "h": p.omega + p.alpha * now.y**2 + p.beta * state.h,
            "tilt": p.level + p.kappa * z + p.rho * (state.tilt - p.level),
        }


if __name__ == "__main__":
    print(vp.fit(TimeVaryingSkew(), vp.log_returns(vp.datasets.ecb_rates()["JPY"])).summary())
