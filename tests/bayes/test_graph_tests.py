"""The bootstrap of a fitted graph, and the fit of several pooled series."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import volpm as vp
from tests import oracles
from tests.bayes.plain import scan

pytestmark = pytest.mark.filterwarnings("ignore::volpm.VolpmWarning")

Y = oracles.garch_sample(600, seed=3)
PAIR = vp.log_returns(vp.datasets.ecb_rates()[["USD", "JPY"]]).iloc[2000:3000]


def plain_garch(y, student=False):
    with pm.Model() as model:
        p, r = [pm.HalfNormal("omega"), pm.Uniform("alpha"), pm.Uniform("beta")], pm.Data("r", y)
        h = scan(lambda r, h, w, a, b: w + a * r**2 + b * h, [r[:-1]], [r.var()], p)
        scale = pt.sqrt(pt.concatenate([[r.var()], h]))
        if student:
            pm.StudentT("y", pm.Uniform("nu", 3, 50), 0, sigma=scale, observed=r)
        else:
            pm.Normal("y", 0, scale, observed=r)
    return model


@pytest.mark.parametrize("student", [False, True])
def test_a_fixed_design_moves_the_densities_alone(student):
    fit, shift = vp.fit_pymc(plain_garch(Y, student)), np.random.default_rng(0).normal(size=600) / 9
    moved, spread = replace(fit._likelihood, design=(shift,)), fit.volatility.to_numpy()
    nu = fit.params["nu"] if student else 1e12
    expected = stats.t.logpdf(Y + shift, nu, scale=spread * np.sqrt(1 - 2 / nu)).sum()
    assert moved.loglik(fit._theta) == pytest.approx(expected)


def test_no_news_is_tested_on_a_plain_scan():
    found = vp.fit_pymc(plain_garch(Y))
    test, own = found.test_zero("alpha"), vp.fit(vp.GARCH(), Y, start=Y.var())
    assert "fixed-design" in test.law and test.pvalue < 0.01 and found.cov_kind == "robust"
    assert test.statistic == pytest.approx(own.test_zero("alpha", bootstrap=19).statistic, rel=0.05)
    noise = vp.fit_pymc(plain_garch(np.random.default_rng(1).normal(size=600)))
    assert noise.test_zero("alpha").pvalue > 0.05
    ends = found.conf_int(method="bootstrap", bootstrap=199).to_numpy()
    ratio = np.ptp(ends, axis=1) / np.ptp(own.conf_int(method="wald").to_numpy(), axis=1)
    assert ((ratio > 0.7) & (ratio < 2)).all()


@pytest.mark.slow
def test_the_size_of_that_test():
    model, rng, pvalues = plain_garch(Y), np.random.default_rng(0), []
    for _ in range(200):
        pm.set_data({"r": rng.standard_t(8, 600)}, model=model)
        pvalues.append(vp.fit_pymc(model).test_zero("alpha", bootstrap=99, seed=rng).pvalue)
    print(f"\nSize: {(size := np.mean(np.array(pvalues) <= 0.05)):.1%}")
    assert size < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 200)


def pooled(y, batch, family=vp.GARCH):
    with pm.Model(coords={"series": y.columns, "date": y.index}) as model:
        shared = {
            "alpha": pm.Uniform("alpha", initval=0.05),
            "beta": pm.Uniform("beta", initval=0.9),
        }
        omega = pm.HalfNormal("omega", dims="series", initval=[0.03] * y.shape[1])
        if batch:
            vp.Process(
                "y", family(), shared | {"omega": omega}, observed=y, dims=("series", "date")
            )
        for k, name in enumerate(() if batch else y):
            vp.Process(name, family(), shared | {"omega": omega[k]}, observed=y[name])
    return model


@pytest.mark.parametrize("batch", [False, True])
def test_a_pooled_fit(batch, tmp_path):
    fit = vp.fit_pymc(pooled(PAIR, batch))
    for name in PAIR:
        params = {"omega": fit.params[f"omega[{name}]"], **fit.params[["alpha", "beta"]]}
        own = vp.filter(vp.GARCH(), params, PAIR[name])
        for path in ("volatility", "std_residuals", "returns", "pit"):
            assert_allclose(getattr(fit, path)[name], getattr(own, path))
    assert fit.volatility.index.equals(PAIR.index) and fit.cov_kind == "robust"
    u = (squares := (fit.std_residuals**2).sum(axis=1).to_numpy()) - squares.mean()
    assert_allclose(fit.portmanteau(3)["autocorrelation"].iloc[0], u[1:] @ u[:-1] / (u @ u))
    assert "Portmanteau" in fit.summary() and fit.test_zero("alpha", bootstrap=19).pvalue == 0.05
    fit.report(tmp_path / "page.html")


@pytest.mark.slow
def test_the_size_of_the_pooled_portmanteau_test():
    params, pvalues = {"omega": 0.05, "alpha": 0.08, "beta": 0.87, "rho": 0.5}, []
    for seed in range(200):
        y = vp.simulate(vp.CCC(diagonal=True, series=["a", "b"]), params, 1500, seed=seed)[
            "returns"
        ]
        pvalues.append(vp.fit_pymc(pooled(y, False)).portmanteau(6)["pvalue"].iloc[-1])
    print(f"\nSize: {(size := np.mean(np.array(pvalues) < 0.05)):.1%}")
    assert abs(size - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 200)
