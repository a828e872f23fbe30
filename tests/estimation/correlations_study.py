"""The last stage of DCC and BEKK on windows of real returns, against another search.

    python -m tests.estimation.correlations_study SHARED_FOLDER

Window k goes to form k modulo their number. It takes shares of the Dow, or in one case of four the
bundled currencies; their number and its length are drawn evenly on a log scale. The other search
shares only the likelihood with a fit: SciPy climbs from the best point of each row of a grid.
"""

import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import minimize

import volpm as vp
from volpm.estimation.correlations import GAP, _load_of_falls, height_and_gradient
from volpm.models.multivariate.dynamic.recursion import Weights

FORMS = {
    "DCC": (vp.DCC(), "two-step"),
    "asymmetric": (vp.DCC(asymmetric=True), "two-step"),
    "Student": (vp.DCC(shocks=vp.StudentT()), "two-step"),
    "corrected": (vp.DCC(corrected=True), "two-step"),
    "composite": (vp.DCC(), "composite"),
    "BEKK": (vp.BEKK(), "two-step"),
}
SHORTFALL = 0.05
#: The scan's constants were chosen on the first 360 windows.
HELD_OUT = range(1000, 1420)
MEMORIES = (0.0, 0.3, 0.6, 0.8, 0.9, 0.95, 0.975, 0.99, 0.996)
NEWS = (0.0003, 0.001, 0.003, 0.01, 0.03, 0.1)


@cache
def panels(shared):
    shares = 100 * pd.read_csv(Path(shared, "data", "dji30.csv"), index_col=0, parse_dates=True)
    return shares, vp.log_returns(vp.datasets.ecb_rates().dropna())


def window(shared, number):
    """The form's name, and the returns."""
    rng = np.random.default_rng([3, number])
    y = panels(shared)[rng.random() < 0.25]
    width = round(2 * (y.shape[1] / 2) ** rng.random())
    length = round(250 * 10 ** rng.random())
    first, columns = rng.integers(len(y) - length + 1), rng.permutation(y.shape[1])[:width]
    return list(FORMS)[number % len(FORMS)], y.iloc[first : first + length, columns]


def height(fit, point=None):
    """What the last stage maximises, at its estimate or at another point."""
    profile = fit._estimate.correlations.profile
    point = fit.params.filter(like="dcc_").to_numpy() if point is None else point
    return np.nan_to_num(profile.height(profile.form.weights(point)), nan=-np.inf)


def highest(fit):
    """The most that the other search reaches, and where."""
    estimate, profile = fit._estimate, fit._estimate.correlations.profile
    form, nu = profile.form, fit.params.get("dcc_nu", 8.0)
    own = fit.model.dependence
    start = own.profile(profile.z, 0, fit.estimator == "two-step", own.weights(estimate.theta))[1]
    loads = np.array([1, 1, _load_of_falls(start) if form.asymmetric else 0, 0])[form.used]
    unit = np.array([0.01, 0.1, 0.01, 10.0])[form.used]
    ranges = np.array([(0, 1 - GAP)] * 3 + [(2.05, 500)])[form.used] / unit[:, None]
    room = {"type": "ineq", "fun": lambda x: 1 - GAP - loads @ (x * unit)}

    def loss(x):
        total, gradient = height_and_gradient(profile, x * unit)
        return (-total, -gradient * unit) if np.isfinite(total) else (1e12, 0 * x)

    ends = []
    for b in MEMORIES:
        sides = [(1, 0), (0.5, 1), (0, 2)] if form.asymmetric else [(1, 0)]
        row = [np.array(Weights(a * u, b, a * v, nu))[form.used] for a in NEWS for u, v in sides]
        point = max((at for at in row if loads @ at < 1), key=lambda at: height(fit, at))
        end = minimize(loss, point / unit, jac=True, bounds=ranges, constraints=room, tol=1e-4)
        ends += [point, end.x * unit] if room["fun"](end.x) > -1e-9 else [point]
    best = max(ends, key=lambda at: height(fit, at))
    return height(fit, best), best


def fitted(shared, number):
    name, y = window(shared, number)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return vp.fit(FORMS[name][0], y, estimator=FORMS[name][1])


def outcome(shared, number):
    (name, y), fit = window(shared, number), fitted(shared, number)
    return name, *y.shape, highest(fit)[0] - height(fit), fit._estimate.correlations.converged


def study(shared, numbers):
    rows = [outcome(str(shared), number) for number in numbers]
    return pd.DataFrame(rows, numbers, ["form", "length", "width", "shortfall", "converged"])


def report(shared):
    found = study(shared, HELD_OUT)
    found["short"] = found["shortfall"] > SHORTFALL
    table = {"windows": ("short", "size"), "short": ("short", "sum"), "by": ("shortfall", "max")}
    print(found.groupby("form", sort=False).agg(**table).round(2).to_string())
    print(found[found["short"] | ~found["converged"]].to_string())


if __name__ == "__main__":
    report(sys.argv[1])
