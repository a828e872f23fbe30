"""A learned news curve, of two softplus units: ``h = omega + h sum(softplus(weight z + bias))``."""

import pytensor.tensor as pt

import volpm as vp


class NeuralNews(vp.Recursion):
    def parameters(self):
        layer = [vp.Parameter("weight", size=2), vp.Parameter("bias", size=2)]
        return [vp.Parameter("omega", lower=0, strict=True, units=2), *layer]

    def initial_values(self, variance):
        yield {"omega": 0.02 * variance, "weight": [-0.6, 0.6], "bias": [-0.6, -0.6]}

    def start(self, p, data):
        return {"h": pt.mean(data.y**2)}

    def laws(self, p, state, now):
        return {"y": vp.Normal().at(0, pt.sqrt(state.h))}

    def update(self, p, state, now):
        z = now.y / pt.sqrt(state.h)
        return {"h": p.omega + state.h * pt.sum(pt.softplus(p.weight * z + p.bias))}


if __name__ == "__main__":
    print(vp.fit(NeuralNews(), vp.log_returns(vp.datasets.ecb_rates()["JPY"])).summary())
