"""Hansen, Huang and Shek's (2012) realized GARCH: returns and a realized variance, jointly."""

import pytensor.tensor as pt

import volpm as vp


class RealizedGARCH(vp.Recursion):
    observed = ("y", "log_rv")

    def parameters(self):
        free = map(vp.Parameter, ["omega", "beta", "gamma", "xi", "phi", "tau1", "tau2"])
        return [*free, vp.Parameter("sigma_u", lower=0, strict=True)]

    def initial_values(self, variance):
        measurement = {"xi": 0.0, "phi": 1.0, "tau1": -0.1, "tau2": 0.1, "sigma_u": 0.4}
        yield {"omega": 0.0, "beta": 0.55, "gamma": 0.4, **measurement}

    def start(self, p, data):
        return {"log_h": pt.log(pt.mean(data.y**2))}

    def laws(self, p, state, now):
        s = pt.exp(state.log_h / 2)
        z = now.y / s
        centre = p.xi + p.phi * state.log_h + p.tau1 * z + p.tau2 * (z**2 - 1)
        return {"y": vp.Normal().at(0, s), "log_rv": vp.Normal().at(centre, p.sigma_u)}

    def update(self, p, state, now):
        return {"log_h": p.omega + p.beta * state.log_h + p.gamma * now.log_rv}


if __name__ == "__main__":
    truth = next(RealizedGARCH().initial_values(1.0))
    data = vp.simulate(RealizedGARCH(), truth, 3000, seed=1)
    print(vp.fit(RealizedGARCH(), data["returns"], x=data[["log_rv"]]).summary())
