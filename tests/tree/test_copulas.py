"""Margins keep their laws, under a copula that a simulation gives back."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import volpm as vp
from tests.dcc import oracle

STUDENT = vp.Model(vp.GARCH(), shocks=vp.StudentT())
NUS, WEIGHTS = np.array([4.0, 7.0, 15.0]), np.array([0.5, 0.2, 0.3])
MODELS = {
    "moving gaussian": vp.DCC(STUDENT),
    "moving student": vp.DCC(STUDENT, copula=vp.StudentT()),
    "constant gaussian": vp.CCC(diagonal=STUDENT),
    "constant student": vp.CCC(diagonal=STUDENT, copula=vp.StudentT()),
}


def unit_t(nu):
    return stats.t(nu, scale=np.sqrt((nu - 2) / nu))


def copula_law(nu):
    return stats.norm() if nu is None else unit_t(nu)


def truth(name):
    moving = name.startswith("moving")
    own = {"dcc_a": 0.04, "dcc_b": 0.9} if moving else {}
    own |= {"dcc_nu" if moving else "ccc_nu": 6.0} if name.endswith("student") else {}
    return oracle.MARGIN | {"nu": NUS, "rho": oracle.RHO} | own


@cache
def sample(name, periods=5000, seed=0):
    """By a plain loop."""
    p, rng, rows = truth(name), np.random.default_rng(seed), []
    a, b, nu = p.get("dcc_a", 0), p.get("dcc_b", 0), p.get("dcc_nu", p.get("ccc_nu"))
    q, h = oracle.RHO, np.ones(3)
    for _ in range(periods):
        x = np.linalg.cholesky(oracle.scaled(q)) @ rng.standard_normal(3)
        rows.append(x := x if nu is None else x * np.sqrt((nu - 2) / rng.chisquare(nu)))
        q = (1 - a - b) * oracle.RHO + a * np.outer(x, x) + b * q
    y = unit_t(NUS).ppf(copula_law(nu).cdf(rows))
    for e in y:
        e *= np.sqrt(h)
        h = p["omega"] + p["alpha"] * e**2 + p["beta"] * h
    return pd.DataFrame(y, columns=["y1", "y2", "y3"])


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("source", ["loop", "simulate"])
def test_the_truth_is_recovered(name, source):
    model, p = MODELS[name], truth(name)
    y = sample(name) if source == "loop" else vp.simulate(model, p, 5000, seed=0)["returns"]
    fit = vp.fit(model, y)
    given = {key: value for key, value in p.items() if key != "rho" or "dcc_a" not in p}
    right = vp.filter(model, given, y).params
    assert fit.converged and ((fit.params - right).abs() < 3.5 * fit.std_errors).all()
    # The error of a moving correlation's mean is (1 - b) / (1 - a - b) / sqrt(n).
    assert_allclose(fit.correlation, oracle.RHO, atol=3.5 * (0.1 / 0.06) / np.sqrt(5000))


@pytest.mark.parametrize("name", ["moving gaussian", "moving student"])
def test_the_likelihood_is_the_margins_and_the_copulas(name):
    y, p = sample(name)[:400], {key: value for key, value in truth(name).items() if key != "rho"}
    path, law = vp.filter(MODELS[name], p, y), copula_law(nu := p.get("dcc_nu"))
    x = law.ppf(unit_t(NUS).cdf(z := path.std_residuals.to_numpy()))
    margins = (unit_t(NUS).logpdf(z) - np.log(path.volatility.to_numpy())).sum()
    copula = oracle.loglik(x, oracle.correlations(x, p), nu) - law.logpdf(x).sum()
    assert path.loglik == pytest.approx(margins + copula, rel=1e-7)


def test_the_student_copula_adds_tail_dependence_and_leaves_the_margins():
    y, both = sample("moving student"), []
    for name in ("moving gaussian", "moving student"):
        fit = vp.fit(MODELS[name], y)
        ahead, alone = fit.forecast(paths=400_000), vp.fit(STUDENT, y["y1"]).forecast()
        assert ahead.quantile(0.001).loc[1, "y1"] == pytest.approx(alone.quantile(0.001)[1])
        below = (
            ahead.simulated_returns.to_numpy().reshape(-1, 3).T < ahead.quantile(0.01).to_numpy().T
        )
        assert_allclose(below.mean(axis=1), 0.01, atol=4 * np.sqrt(0.01 / 400_000))
        both.append(np.mean(below[0] & below[2]))
    assert both[1] > 1.5 * both[0]


def test_riskmetrics_has_no_parameters():
    y = vp.log_returns(vp.datasets.ecb_rates()[["USD", "JPY", "GBP"]])[:1000]
    model = vp.DCC(vp.EWMA(), corrected=True)
    fit = vp.fit(model, y, fixed={"dcc_a": 0.06, "dcc_b": 0.94})
    h = np.cov(y.T)
    for e in y.to_numpy():
        h = 0.94 * h + 0.06 * np.outer(e, e)
    assert_allclose(fit.forecast().covariance(), h, 1e-9)
    assert_allclose(fit.forecast(10).covariance(10), h, 1e-9)
    assert vp.fit(vp.CCC(diagonal=vp.EWMA()), y).params.index.str.startswith("rho").all()


def test_historical_simulation_gives_past_shocks_the_correlations_of_today():
    fit = vp.fit(vp.DCC(), oracle.sample(vp.DCC(), 3000, rho=np.eye(3) * 0.5 + 0.5))
    rho = oracle.correlations(z := fit.std_residuals.to_numpy(), fit.params)
    white = np.linalg.solve(np.linalg.cholesky(rho[:-1]), z[..., None])[..., 0]
    ahead = fit.forecast(method="bootstrap")
    stakes = np.array([1, -1, 0]) * ahead.volatility.to_numpy()[0]
    ours = ahead.portfolio([1, -1, 0]).expected_shortfall(0.2)[1]

    def shortfall(shocks):
        return -np.sort(shocks @ stakes)[:600].mean()

    assert ours == pytest.approx(shortfall(white @ np.linalg.cholesky(rho[-1]).T), rel=0.02)
    assert ours != pytest.approx(shortfall(z), rel=0.05)


def with_next_covariance(periods, seed):
    """Returns of a normal DCC model by a plain loop, and the true covariance of the next."""
    p, rng, q, h, rows = oracle.MARGIN, np.random.default_rng(seed), oracle.RHO, np.ones(3), []
    for shock in rng.standard_normal((periods, 3)):
        z = np.linalg.cholesky(oracle.scaled(q)) @ shock
        rows.append(e := np.sqrt(h) * z)
        q = 0.06 * oracle.RHO + 0.04 * np.outer(z, z) + 0.9 * q
        h = p["omega"] + p["alpha"] * e**2 + p["beta"] * h
    return np.array(rows), oracle.scaled(q) * np.sqrt(np.outer(h, h))


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "analytic"])
def test_a_portfolios_interval_covers(method):
    samples, missed = 200, 0
    for seed in range(samples):
        y, h = with_next_covariance(1500, seed)
        table = vp.fit(vp.DCC(), y).risk_interval(
            0.025, weights=WEIGHTS, method=method, bootstrap=99
        )
        _, lower, upper = table.loc["value_at_risk"]
        missed += not lower < stats.norm.isf(0.025) * np.sqrt(WEIGHTS @ h @ WEIGHTS) < upper
    print(f"Of {samples} intervals of 90%, {missed} missed.")
    assert abs(missed / samples - 0.1) < 3 * np.sqrt(0.09 / samples)
