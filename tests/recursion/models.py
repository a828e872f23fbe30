"""Built-in models written as recursions, with the built-in's start-up rule."""

import pytensor.tensor as pt

import volpm as vp

OMEGA = vp.Parameter("omega", lower=0, strict=True, units=2)
BETA = vp.Parameter("beta", lower=0, upper=1, strict="upper")


class GARCH(vp.Recursion):
    def parameters(self):
        return [OMEGA, vp.Parameter("alpha", lower=0), BETA]

    def initial_values(self, variance):
        yield {"omega": 0.015 * variance, "alpha": 0.085, "beta": 0.9}

    def start(self, p, data):
        return {"h": p.omega + (p.alpha + p.beta) * pt.mean(data.y**2)}

    def laws(self, p, state, now):
        return {"y": vp.Normal().at(0, pt.sqrt(state.h))}

    def update(self, p, state, now):
        return {"h": p.omega + p.alpha * now.y**2 + p.beta * state.h}


class GJRX(vp.Recursion):
    """With a constant mean, Student's t and the last period's ``v``."""

    covariates = ("v",)

    def parameters(self):
        up, down, pi = (vp.Parameter(name, lower=0) for name in ("up", "down", "pi"))
        return [vp.Parameter("mu", units=1), OMEGA, up, down, BETA, pi, *vp.StudentT().parameters()]

    def initial_values(self, variance):
        weights = {"up": 0.03, "down": 0.1, "beta": 0.85, "pi": 0.01}
        yield {"mu": 0.0, "omega": 0.05 * variance, **weights, "nu": 8.0}

    def news(self, p, e):
        return p.up * pt.maximum(e, 0) ** 2 + p.down * pt.minimum(e, 0) ** 2

    def start(self, p, data):
        e = data.y - p.mu
        return {"h": p.omega + pt.mean(self.news(p, e) + p.beta * e**2 + p.pi * data.v)}

    def laws(self, p, state, now):
        return {"y": vp.StudentT().at(p.mu, pt.sqrt(state.h), nu=p.nu)}

    def update(self, p, state, now):
        return {"h": p.omega + self.news(p, now.y - p.mu) + p.beta * state.h + p.pi * now.v}
