"""GARCH-X as users write it in plain PyMC. Each form has the likelihood of `built_in`."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import volpm as vp

LABELS = ["omega", "alpha", "beta", "pi"]


def built_in(y, x, **options):
    return vp.fit(vp.GARCH(), y, {"x": x}, start=float(np.var(y)), **options)


def step(y, x, h, omega, alpha, beta, pi):
    return omega + alpha * y**2 + beta * h + pi * x


def scan(*arguments, **options):
    return pytensor.scan(*arguments, **options, return_updates=False)


def joined(y, x, first, p):
    h = scan(step, [y[:-1], x[:-1]], [first], p)
    return pt.concatenate([first[None], h])


def by_taps(y, x, first, p):
    lagged = [{"input": y, "taps": [-1, 0]}, {"input": x, "taps": [-1, 0]}]
    h = scan(lambda y1, _, x1, __, *rest: step(y1, x1, *rest), lagged, [first], p)
    return pt.concatenate([pt.stack([first]), h])


def one_ahead(y, x, first, p):
    return pt.concatenate([[first], scan(step, [y, x], [first], p)])[:-1]


def filled(y, x, first, p):
    h = pt.set_subtensor(pt.zeros_like(y)[0], first)
    return pt.set_subtensor(h[1:], scan(step, [y[:-1], x[:-1]], [first], p))


def reversed_twice(y, x, first, p):
    """The engine reads no reversal, so this one runs through PyTensor."""
    return joined(y, x, first, p)[::-1][::-1]


FORMS = [joined, by_taps, one_ahead, filled]


def garch_x(y, x, form=joined, observe=None):
    with pm.Model() as model:
        p = [
            pm.HalfNormal("omega"),
            pm.Beta("alpha", 2, 8),
            pm.Uniform("beta"),
            pm.HalfNormal("pi"),
        ]
        returns, covariate = pm.Data("returns", np.asarray(y)), pm.Data("x", np.asarray(x))
        h = form(returns, covariate, returns.var(), p)
        if observe:
            observe(returns, h)
        else:
            pm.Normal("y", 0, pt.sqrt(h), observed=returns)
    return model
