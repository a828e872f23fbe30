"""How often each test rejects at 5%. `python -m tests.inference.size_study` prints the tables."""

import math
import sys
import warnings
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.stats import chi2

import volpm as vp

N, BURN = 4000, 200
TARCH = {"omega": 0.046, "alpha_pos": 0.027, "alpha_neg": 0.092, "beta": 0.843, "pi[x.L1]": 0.089}
GJR = {"omega": 0.04, "alpha_pos": 0.04, "alpha_neg": 0.13, "beta": 0.85}
LOG_GARCH = {"omega": 0.06, "alpha_pos": 0.03, "alpha_neg": 0.05, "beta": 0.92}
EGARCH = {"omega": -0.15, "gamma": -0.08, "alpha": 0.2, "beta": 0.85}


def normal(rng, x):
    return rng.standard_normal(BURN + len(x))


def student(rng, x, freedom=7):
    return rng.standard_t(freedom, BURN + len(x)) * np.sqrt((freedom - 2) / freedom)


def semistrong(rng, x):
    """Francq and Thieu's cases C and D: yesterday's covariate sets the degrees of freedom."""
    return student(rng, x, 5 + np.append(np.ones(BURN + 1), x[:-1]))


@dataclass(frozen=True)
class Design:
    """The coefficients `idle` and ``pi[w.L1]`` are zero; for power, `idle` is `signal`."""

    family: vp.Family
    params: dict
    signal: float
    shocks: object = normal
    options: dict = field(default_factory=dict)
    paper: bool = False

    @property
    def idle(self):
        return "pi[x.L2]" if self.paper else "pi[x.L1]"

    @property
    def model(self):
        covariates = {"x": [1, 2] if self.paper else 1, "w": 1}
        return vp.Model(self.family, covariates=covariates, **self.options)

    def draw(self, n, rng):
        logs = lfilter([1], [1, -0.9], rng.standard_normal((2, BURN + n)))[:, BURN:]
        x, w = np.exp(logs * [[1 if self.paper else 0.25], [0.25]])
        return {"x": {"x": x, "w": w}, "shocks": self.shocks(rng, x)}

    def pvalues(self, fit):
        both, row = [self.idle, "pi[w.L1]"], {}
        for method in ("t", "wald", "lr", "score"):
            row[f"{method}, one"] = fit.test_zero(self.idle, method, draws=2000).pvalue
        for method in ("wald", "lr", "score"):
            test = fit.test_zero(both, method, draws=2000)
            row[f"{method}, two"] = test.pvalue
            if method == "wald":
                row["naive chi-square, two"] = chi2.sf(test.statistic, 2)
        return row


DESIGNS = {
    "case B": Design(vp.TARCH(), TARCH, 0.03, paper=True),
    "case D": Design(vp.TARCH(), TARCH, 0.03, semistrong, paper=True),
    "t(7), QML": Design(vp.GJR(), GJR, 0.015, student),
    "t(7), ML": Design(vp.GJR(), GJR | {"nu": 7}, 0.015, student, {"shocks": vp.StudentT()}),
    "alpha_pos = 0": Design(vp.GJR(), GJR | {"alpha_pos": 0, "alpha_neg": 0.17}, 0.015),
    "AR(1)": Design(
        vp.GJR(), GJR | {"mu": 0.05, "ar": 0.3}, 0.015, options={"mean": vp.ARMA(ar=1)}
    ),
    "log-GARCH": Design(vp.LogGARCH(), LOG_GARCH, 0.015),
    "EGARCH": Design(vp.EGARCH(), EGARCH, 0.03),
}


#: Longer samples for the designs in which 4,000 returns are too few for some test.
LONGER = {"case B": 64_000, "case D": 16_000, "t(7), QML": 16_000, "t(7), ML": 16_000}


def ljung_box_on_squares(fit, lags):
    u = fit.std_residuals.to_numpy() ** 2
    u, n = u - u.mean(), len(u)
    terms = [(u[h:] @ u[:-h] / (u @ u)) ** 2 / (n - h) for h in range(1, lags + 1)]
    return chi2.sf(n * (n + 2) * sum(terms), lags)


def adequacy(fit):
    table = fit.portmanteau(12)["pvalue"]
    row = {}
    for lags in (3, 12):
        row[f"portmanteau, {lags}"] = table[lags]
        row[f"naive Ljung-Box, {lags}"] = ljung_box_on_squares(fit, lags)
    return row


def under_the_null(design, fit):
    checks = fit.diagnostics()["pvalue"][["autocorrelation", "sign bias", "stability"]]
    equation = f"beta[1] = {design.params['beta']}"
    linear = {"linear restriction": fit.test_linear(equation).pvalue}
    return design.pvalues(fit) | linear | adequacy(fit) | checks.to_dict()


def rejections(model, params, statistic, replications, n=N, **options):
    """The share of p-values of at most 5%, and the number of failed fits."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*replications failed", vp.VolpmWarning)
        study = vp.monte_carlo(
            model, params, n, replications=replications, statistic=statistic, seed=1, **options
        )
    assert study.table.notna().all(axis=None)
    return (study.table <= 0.05).mean(), len(study.errors)


def slow_to_settle(design, fit, **options):
    """The tests that miss their size in some design."""
    checks = fit.diagnostics(**options)["pvalue"]
    equation = f"beta[1] = {design.params['beta']}"
    return {
        "wald, one": fit.test_zero(design.idle, draws=2000, **options).pvalue,
        "lr, two": fit.test_zero([design.idle, "pi[w.L1]"], "lr", draws=2000, **options).pvalue,
        "linear restriction": fit.test_linear(equation, **options).pvalue,
        "portmanteau, 12": checks["portmanteau"],
        "stability": checks["stability"],
    }


def size(design, replications, n=N, tests=under_the_null):
    statistic, draw = partial(tests, design), partial(design.draw, n)
    params = design.params | {design.idle: 0, "pi[w.L1]": 0}
    return rejections(design.model, params, statistic, replications, n, simulate_options=draw)


def power(design, replications):
    params = design.params | {design.idle: design.signal, "pi[w.L1]": 0}
    draw = partial(design.draw, N)
    return rejections(design.model, params, design.pvalues, replications, simulate_options=draw)


def missing_lag(replications):
    """The power of the portmanteau test: GARCH(1,1) fitted where the second ARCH lag matters."""
    params = {"omega": 0.05, "alpha": [0.03, 0.07], "beta": 0.85}
    return rejections(vp.GARCH(arch=2), params, adequacy, replications, fitted=vp.GARCH())


def han_kristensen(d, replications, n=N):
    """The t statistics of the true values, with a covariate of memory `d`."""
    model = vp.Model(vp.GARCH(), covariates={"x": vp.Covariate(form="squared")})
    truth = {"omega": 0.01, "alpha[1]": 0.05, "beta[1]": 0.6, "pi[x.L1]": 0.1}

    def pvalues(fit):
        ratios = (fit.params - pd.Series(truth)) / fit.std_errors
        return ratios.map(lambda t: math.erfc(abs(t) / math.sqrt(2))).fillna(0)

    def covariate(rng, n):
        return np.append(0, vp.fractional_noise(n, d, seed=rng))

    options = {
        "simulate_options": {"burn": 0, "start": 0.01},
        "fit_options": {"cov": "sandwich", "start": "estimate"},
    }
    return rejections(model, truth, pvalues, replications, n, x=covariate, **options)


def show(title, results):
    table = pd.DataFrame({name: 100 * rates for name, (rates, _) in results.items()}).round(1)
    table.loc["failed fits"] = [failed for _, failed in results.values()]
    print(title, table.to_string(), sep="\n", end="\n\n", flush=True)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    show("Size", {name: size(design, count) for name, design in DESIGNS.items()})
    show("Longer", {k: size(DESIGNS[k], count, n, slow_to_settle) for k, n in LONGER.items()})
    resampled = partial(slow_to_settle, bootstrap=19)
    hardest = ("case B", "t(7), QML")
    show("Bootstrap", {name: size(DESIGNS[name], count // 2, N, resampled) for name in hardest})
    show("Power", {name: power(design, count // 4) for name, design in DESIGNS.items()})
    show("Power of the portmanteau test", {"missing lag": missing_lag(count)})
    show("Size by memory", {d: han_kristensen(d, count) for d in (0, 0.3, 0.7, 1)})
