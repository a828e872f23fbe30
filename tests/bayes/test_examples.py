"""The examples, shortened, with each result held to QML or to the truth."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest

import volpm as vp
from examples import (
    hierarchical_gjr,
    qml_and_posterior,
    realized_measurement,
    regression_with_garch_errors,
)
from tests.bayes.cases import Y

#: Read before the fixture that switches it off.
COMPILER = pytensor.config.cxx
SHORT = {"draws": 200, "tune": 200, "chains": 2, "progressbar": False}


def moments(idata):
    return az.summary(idata, kind="stats", round_to=8)[["mean", "sd"]].astype(float)


def test_qml_and_posterior():
    gaussian, student = qml_and_posterior.main(**SHORT)
    assert any("heavy tails" in note for note in gaussian.notes)
    ratios = [(c.table["std_error"] / c.table["sd"]).max() for c in (gaussian, student)]
    assert ratios[0] > ratios[1]


@pytest.mark.long
def test_hierarchical_gjr():
    returns, idata = hierarchical_gjr.main(800, **SHORT)
    table, model = moments(idata), vp.Model(vp.GJR(), shocks=vp.StudentT())
    for currency in returns:
        alone = vp.fit(model, returns[currency], fixed={"nu": table.loc["nu", "mean"]})
        mean, sd = table.loc[f"alpha_neg[{currency}]"]
        error = np.hypot(sd, alone.std_errors["alpha_neg[1]"])
        assert abs(mean - alone.params["alpha_neg[1]"]) < 3 * error


@pytest.mark.long
def test_regression_with_garch_errors():
    returns, idata = regression_with_garch_errors.main(1000, **SHORT)
    model = vp.Model(vp.GARCH(), mean=vp.Constant(regressors={"USD": 0}), shocks=vp.StudentT())
    fit = vp.fit(model, returns["GBP"], returns[["USD"]], cov="hessian")
    mean, sd = moments(idata).loc["slope"]
    assert mean == pytest.approx(fit.params["coef[USD.L0]"], abs=0.4 * sd)
    assert sd == pytest.approx(fit.std_errors["coef[USD.L0]"], rel=0.25)


@pytest.mark.long
def test_realized_measurement():
    fit, idata = realized_measurement.main(1000, **SHORT)
    table = moments(idata)
    for label, truth in realized_measurement.TRUTH.items():
        assert abs(fit.params[label] - truth) < 4 * fit.std_errors[label]
        assert abs(fit.params[label] - table.loc[label, "mean"]) < table.loc[label, "sd"]


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["FAST_RUN", "NUMBA"])
def test_pymc_s_own_nuts_in_spawned_processes(mode):
    with pm.Model(), pytensor.config.change_flags(mode=mode, cxx=COMPILER):
        vp.Process("y", vp.GARCH(), vp.priors(vp.GARCH(), Y), observed=Y)
        options = {"nuts_sampler": "pymc", "cores": 2, "mp_ctx": "spawn", "random_seed": 1}
        idata = pm.sample(**SHORT | options)
    expected = vp.sample(vp.GARCH(), Y, random_seed=1, progressbar=False).table()
    gap = moments(idata)["mean"][expected.index] - expected["mean"]
    assert (gap.abs() < 0.7 * expected["sd"]).all()
