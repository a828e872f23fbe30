"""The models as plain NumPy loops, written from their equations and sharing no code with volpm."""

import re

import numpy as np
from arch.univariate import SkewStudent
from scipy import special, stats


def block(params, name):
    """The coefficients of a block, by lag."""
    found = (re.fullmatch(rf"{name}\[(.+)\]", label) for label in params)
    return {int(m[1]) if m[1].isdigit() else m[1]: params[m[0]] for m in found if m}


def lagged(series, t, lag, before):
    return series[t - lag] if t >= lag else before


def weighted(coefficients, series, t, before):
    return sum(c * lagged(series, t, lag, before) for lag, c in coefficients.items())


def covariate_sum(coefficients, x, t, transform):
    total = 0.0
    for label, c in coefficients.items():
        name, lag = label.split(".L")
        values = x[name] ** 2 if name == "signed" else x[name]
        value = lagged(values, t, int(lag), values.mean())
        total += c * (transform(value) if name == "rv" else value)
    return total


class Aparch:
    def __init__(self, power=None):
        self.fixed = power

    def bind(self, params):
        self.d = self.fixed or params["power"]

    def state(self, variance):
        return variance ** (self.d / 2)

    def variance(self, state):
        return state ** (2 / self.d)

    def news(self, e, variance):
        up, down = max(e, 0) ** self.d, max(-e, 0) ** self.d
        return {"alpha_pos": up, "alpha_neg": down, "alpha": up + down}


class LogState:
    state, variance = staticmethod(np.log), staticmethod(np.exp)

    def bind(self, params):
        pass


class LogGarch(LogState):
    def __init__(self, zeros="impute"):
        self.zeros = zeros

    def news(self, e, variance):
        if e == 0:
            expected = np.log(variance) + special.digamma(0.5) + np.log(2)
            up = down = expected / 2 if self.zeros == "impute" else 0.0
        else:
            value = np.log((max(abs(e), 1e-8) if self.zeros == "floor" else e) ** 2)
            up, down = value * (e > 0), value * (e < 0)
        return {"alpha_pos": up, "alpha_neg": down, "alpha": up + down}


class Egarch(LogState):
    def news(self, e, variance):
        return {"gamma": e / np.sqrt(variance), "alpha": abs(e) / np.sqrt(variance)}


def run(family, params, y, x=None, in_mean=None):
    """Variances and residuals under start="sample".

    A covariate called ``rv`` is declared a variance, and one called ``signed`` enters squared.
    """
    family.bind(params)
    link = {None: np.zeros_like, "variance": abs, "volatility": np.sqrt, "log": np.log}[in_mean]
    n = len(y)

    def mean(t, e, variance):
        return (
            params.get("mu", 0.0)
            + weighted(block(params, "ar"), y, t, y.mean())
            + weighted(block(params, "ma"), e, t, 0.0)
            + covariate_sum(block(params, "coef"), x, t, None)
            + params.get("premium", 0.0) * link(variance)
        )

    e = np.zeros(n)
    for t in range(n):
        e[t] = y[t] - mean(t, e, y.var())
    level = np.mean(e**2)
    rows = [family.news(value, level) for value in e]
    before = {name: np.mean([row[name] for row in rows]) for name in rows[0]}

    state, variance, news = np.zeros(n), np.zeros(n), {name: np.zeros(n) for name in before}
    for t in range(n):
        state[t] = (
            params.get("omega", 0.0)
            + sum(weighted(block(params, name), news[name], t, before[name]) for name in news)
            + weighted(block(params, "beta"), state, t, family.state(level))
            + covariate_sum(block(params, "pi"), x, t, family.state)
        )
        variance[t] = family.variance(state[t])
        e[t] = y[t] - mean(t, e, variance[t])
        for name, value in family.news(e[t], variance[t]).items():
            news[name][t] = value
    return variance, e


def loglik_terms(law, params, variance, e):
    z, nu = e / np.sqrt(variance), params.get("nu")
    if law == "SkewT":
        return SkewStudent().loglikelihood(np.array([nu, params["skew"]]), e, variance, True)
    if law == "StudentT":
        density = stats.t.logpdf(z, nu, scale=np.sqrt(1 - 2 / nu))
    elif law == "GED":
        density = stats.gennorm.logpdf(z, nu, scale=1 / stats.gennorm.std(nu))
    else:
        density = stats.norm.logpdf(z)
    return density - np.log(variance) / 2


def garch_sample(n, seed, omega=0.05, up=0.03, down=0.12, beta=0.88, nu=None):
    """Returns of a GJR(1,1) process."""
    generator = np.random.default_rng(seed)
    z = generator.standard_t(nu, n) * np.sqrt(1 - 2 / nu) if nu else generator.standard_normal(n)
    y, h = np.zeros(n), 1.0
    for t in range(n):
        y[t] = np.sqrt(h) * z[t]
        h = omega + (up if y[t] > 0 else down) * y[t] ** 2 + beta * h
    return y


def jacobian(function, point, step=1e-6):
    """Central differences, with the argument's axis last."""
    moves = np.diag(step * np.maximum(np.abs(point), 0.01))
    columns = [
        (function(point + move) - function(point - move)) / (2 * move.sum()) for move in moves
    ]
    return np.moveaxis(np.array(columns), 0, -1)
