"""Engle and Kroner's (1995) full BEKK of two series: ``H = C C' + A e e' A' + B H B'``."""

import pytensor.tensor as pt

import volpm as vp


class FullBEKK(vp.Recursion):
    width = 2

    def parameters(self):
        return [vp.Parameter("c", size=3, units=1), *(vp.Parameter(n, size=4) for n in "ab")]

    def initial_values(self, variance):
        c = (0.02 * variance) ** 0.5
        yield {"c": [c, c / 2, c], "a": [0.22, 0, 0, 0.22], "b": [0.96, 0, 0, 0.96]}

    def start(self, p, data):
        return {"H": data.y.T @ data.y / data.y.shape[0]}

    def laws(self, p, state, now):
        return {"y": vp.MvNormal(0, state.H)}

    def update(self, p, state, now):
        C = pt.stack([p.c[0], 0, p.c[1], p.c[2]]).reshape((2, 2))
        news, B = p.a.reshape((2, 2)) @ now.y, p.b.reshape((2, 2))
        return {"H": C @ C.T + pt.outer(news, news) + B @ state.H @ B.T}


if __name__ == "__main__":
    y = vp.log_returns(vp.datasets.ecb_rates()[["USD", "GBP"]])
    fit = vp.fit(FullBEKK(), y)
    print(fit.summary(), fit.forecast(10).covariance(10), sep="\n\n")
    print(vp.vuong(fit, vp.fit(vp.DCC(), y)))
