"""The examples once more, in NumPy and SciPy alone. States and returns may hold many paths."""

# ruff: noqa: RUF012

from types import SimpleNamespace

import numpy as np
import pytensor.tensor as pt
from scipy import integrate, optimize, signal, special, stats

from examples.beta_t_egarch import BetaTEGARCH
from examples.figarch import FIGARCH
from examples.neural_news import NeuralNews
from examples.realized_garch import RealizedGARCH
from examples.regime_switching import RegimeSwitching
from examples.time_varying_skew import TimeVaryingSkew


class Loop:
    """Gaussian returns of the variance ``h``, unless a subclass says otherwise."""

    def __init__(self, params=None):
        values = self.truth if params is None else params
        self.p = SimpleNamespace(**{name: np.array(value) for name, value in values.items()})

    def first(self, y):
        return {"h": np.mean(y**2)}

    def variance(self, s):
        return s["h"]

    def density(self, s, y):
        return np.exp(-(y**2) / (2 * self.variance(s))) / np.sqrt(2 * np.pi * self.variance(s))

    def loglik(self, s, y):
        return np.log(self.density(s, y))

    def draw(self, s, rng, n):
        return (np.sqrt(self.variance(s)) * rng.standard_normal(n),)

    def run(self, y, *others, first=None):
        """The state of each period and of the next, and the log-likelihood of each period."""
        states, terms = [self.first(y) if first is None else first], []
        for row in zip(y, *others, strict=True):
            terms.append(self.loglik(states[-1], *row))
            states.append(self.next(states[-1], *row))
        return states, np.array(terms)

    def below(self, s, value, power=0):
        """``E[y^power 1{y <= value}]``."""
        options = {"epsabs": 1e-12, "epsrel": 1e-11, "limit": 200}
        return integrate.quad(lambda y: y**power * self.density(s, y), -np.inf, value, **options)[0]

    def risk(self, s, level):
        quantile = optimize.brentq(lambda y: self.below(s, y) - level, -30, 0, xtol=1e-11)
        return -quantile, -self.below(s, quantile, 1) / level

    def ahead(self, s, horizon, n, seed):
        """Simulated returns and their variances, each as ``(step, path)``."""
        rng, returns, variances = np.random.default_rng(seed), [], []
        s = {name: np.array([value] * n) for name, value in s.items()}
        for _ in range(horizon):
            row = self.draw(s, rng, n)
            returns.append(row[0])
            variances.append(self.variance(s))
            s = self.next(s, *row)
        return np.array(returns), np.array(variances)


class Realized(Loop):
    model, tested = RealizedGARCH(), "tau1"
    truth = {"omega": 0.07, "beta": 0.53, "gamma": 0.43, "xi": -0.19, "phi": 1.0}
    truth |= {"tau1": -0.1, "tau2": 0.08, "sigma_u": 0.38}

    def first(self, y):
        return {"log_h": np.log(np.mean(y**2))}

    def variance(self, s):
        return np.exp(s["log_h"])

    def centre(self, s, y):
        p, z = self.p, y / np.sqrt(self.variance(s))
        return p.xi + p.phi * s["log_h"] + p.tau1 * z + p.tau2 * (z * z - 1)

    def loglik(self, s, y, log_rv):
        u = (log_rv - self.centre(s, y)) / self.p.sigma_u
        return super().loglik(s, y) - u * u / 2 - np.log(self.p.sigma_u * np.sqrt(2 * np.pi))

    def draw(self, s, rng, n):
        (y,) = super().draw(s, rng, n)
        return y, rng.normal(self.centre(s, y), self.p.sigma_u)

    def next(self, s, y, log_rv):
        return {"log_h": self.p.omega + self.p.beta * s["log_h"] + self.p.gamma * log_rv}


def student(t, nu):
    return (1 + t * t / nu) ** (-(nu + 1) / 2) / (np.sqrt(nu) * special.beta(0.5, nu / 2))


class BetaT(Loop):
    model, tested = BetaTEGARCH(), "leverage"
    truth = {"omega": -0.1, "beta": 0.95, "kappa": 0.06, "leverage": 0.03, "nu": 8.0}

    def first(self, y):
        return {"l": 0.0}

    def scale(self, s):
        return np.exp(self.p.omega + s["l"])

    def variance(self, s):
        return self.scale(s) ** 2 * self.p.nu / (self.p.nu - 2)

    def density(self, s, y):
        return student(y / self.scale(s), self.p.nu) / self.scale(s)

    def draw(self, s, rng, n):
        return (self.scale(s) * rng.standard_t(self.p.nu, n),)

    def next(self, s, y):
        p = self.p
        u = (p.nu + 1) * y**2 / (p.nu * self.scale(s) ** 2 + y**2) - 1
        return {"l": p.beta * s["l"] + p.kappa * u - p.leverage * np.sign(y) * (u + 1)}


class Switching(Loop):
    model, tested = RegimeSwitching(), "beta[1]"
    truth = {"omega": [0.04, 0.6], "alpha": [0.08, 0.3], "beta": [0.7, 0.7], "stay": [0.98, 0.97]}

    @property
    def moves(self):
        a, b = self.p.stay
        return np.array([[a, 1 - a], [1 - b, b]])

    def first(self, y):
        chance = np.linalg.matrix_power(self.moves, 2**14)[0]
        return {"h": np.full(2, np.mean(y**2)), "chance": chance / chance.sum()}

    def variance(self, s):
        return (s["chance"] * s["h"]).sum(axis=-1)

    def joint(self, s, y):
        square = np.expand_dims(y, -1) ** 2
        return s["chance"] * np.exp(-square / (2 * s["h"])) / np.sqrt(2 * np.pi * s["h"])

    def density(self, s, y):
        return self.joint(s, y).sum(axis=-1)

    def draw(self, s, rng, n):
        return (rng.normal(0, np.sqrt(np.where(rng.random(n) < s["chance"][:, 0], *s["h"].T))),)

    def next(self, s, y):
        p, joint = self.p, self.joint(s, y)
        return {
            "h": p.omega + p.alpha * np.expand_dims(y, -1) ** 2 + p.beta * s["h"],
            "chance": joint / joint.sum(axis=-1, keepdims=True) @ self.moves,
        }


class Skew(Loop):
    model, tested = TimeVaryingSkew(), "level"
    truth = {"omega": 0.05, "alpha": 0.1, "beta": 0.85, "level": -0.15, "kappa": 0.15}
    truth |= {"rho": 0.6, "nu": 10.0}

    def first(self, y):
        return {"h": np.mean(y**2), "tilt": self.p.level}

    def constants(self, s):
        """Hansen's (1994) lambda, a, b and c."""
        nu, skew = self.p.nu, 0.99 * np.tanh(s["tilt"])
        c = special.gamma((nu + 1) / 2) / (np.sqrt(np.pi * (nu - 2)) * special.gamma(nu / 2))
        a = 4 * skew * c * (nu - 2) / (nu - 1)
        return skew, a, np.sqrt(1 + 3 * skew**2 - a**2), c

    def density(self, s, y):
        (skew, a, b, c), nu, deviation = self.constants(s), self.p.nu, np.sqrt(s["h"])
        w = b * y / deviation + a
        return (
            b
            * c
            * (1 + (w / (1 + np.sign(w) * skew)) ** 2 / (nu - 2)) ** (-(nu + 1) / 2)
            / deviation
        )

    def draw(self, s, rng, n):
        (skew, a, b, _), nu = self.constants(s), self.p.nu
        size = np.abs(rng.standard_t(nu, n)) * np.sqrt((nu - 2) / nu)
        w = size * np.where(rng.random(n) < (1 + skew) / 2, 1 + skew, skew - 1)
        return (np.sqrt(s["h"]) * (w - a) / b,)

    def next(self, s, y):
        p = self.p
        return {
            "h": p.omega + p.alpha * y**2 + p.beta * s["h"],
            "tilt": (1 - p.rho) * p.level + p.rho * s["tilt"] + p.kappa * y / np.sqrt(s["h"]),
        }


class ShortFIGARCH(FIGARCH):
    def start(self, p, data):
        return {"squares": pt.full(50, pt.mean(data.y**2))}


class Fractional(Loop):
    model, tested, lags = ShortFIGARCH(), "phi", 50
    truth = {"omega": 0.1, "phi": 0.2, "d": 0.5, "beta": 0.6}

    def __init__(self, params=None):
        super().__init__(params)
        p, k = self.p, np.arange(self.lags + 1)
        difference = special.binom(p.d, k) * (-1.0) ** k
        self.weights = -signal.lfilter([1, -p.phi], [1, -p.beta], difference)[1:]

    def first(self, y):
        return {"squares": np.full(self.lags, np.mean(y**2))}

    def variance(self, s):
        return self.p.omega / (1 - self.p.beta) + s["squares"] @ self.weights

    def next(self, s, y):
        return {"squares": np.concatenate([np.expand_dims(y, -1) ** 2, s["squares"][..., :-1]], -1)}


class LongFractional(Fractional):
    model, lags = FIGARCH(), 1000


class Neural(Loop):
    model, tested = NeuralNews(), "weight[1]"
    truth = {"omega": 0.1, "weight": [-1.2, 1.2], "bias": [-0.5, -1.8]}

    def next(self, s, y):
        z = np.expand_dims(y / np.sqrt(s["h"]), -1)
        news = np.logaddexp(0, self.p.weight * z + self.p.bias).sum(axis=-1)
        return {"h": self.p.omega + s["h"] * news}


LOOPS = (Realized, BetaT, Switching, Skew, Fractional, Neural)


def by_block(params):
    """``{"omega[0]": a, "omega[1]": b}`` as ``{"omega": [a, b]}``."""
    blocks = params.groupby(params.index.str.replace(r"\[.*", "", regex=True))
    return {name: values.to_numpy().squeeze() for name, values in blocks}


def drawn(loop, n, seed):
    """A sample from the loop, after a burn-in, as ``(series, period)``."""
    rng, rows = np.random.default_rng(seed), []
    s = {name: np.array([value]) for name, value in loop.first(np.ones(1)).items()}
    for _ in range(100 + n):
        rows.append(loop.draw(s, rng, 1))
        s = loop.next(s, *rows[-1])
    return np.array(rows)[100:, :, 0].T


def is_uniform(values):
    return stats.kstest(values, "uniform").pvalue > 1e-3
