"""Files of format 1, which every later release must open. Never write them again."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import volpm as vp
from tests import oracles

FOLDER = Path(__file__).parent / "format_1"
ALL = vp.log_returns(vp.datasets.ecb_rates()[["USD", "JPY"]])["2008":"2009"]
ALL = ALL.set_axis(ALL.index.as_unit("s")).tz_localize("Europe/Berlin")
KNOWN, LATER = ALL[:300], ALL[300:320]
MODEL = vp.Model(
    vp.GJR(),
    covariates={"JPY": vp.Covariate([1, 2], form="squared")},
    mean=vp.ARMA(ar=1),
    shocks=vp.StudentT(),
)


def fit():
    return vp.fit(MODEL, KNOWN["USD"], KNOWN[["JPY"]], skip=2, fixed={"nu": 9.0}, cov="iid")


def test_a_fit():
    loaded, fresh = vp.load(FOLDER / "fit.volpm"), fit()
    assert (loaded.model, loaded.cov_kind, loaded.nobs) == (MODEL, "iid", 298)
    assert_series_equal(loaded.returns, fresh.returns, check_freq=False)
    assert_series_equal(loaded.params, fresh.params, atol=1e-5)
    assert_series_equal(loaded.std_errors, fresh.std_errors, rtol=1e-3)
    assert loaded.test_zero("JPY").pvalue == pytest.approx(fresh.test_zero("JPY").pvalue, abs=0.01)


def test_an_updated_fit():
    loaded, fresh = vp.load(FOLDER / "updated.volpm"), fit().update(LATER["USD"], LATER[["JPY"]])
    assert_series_equal(loaded.volatility, fresh.volatility, rtol=1e-4, check_freq=False)
    assert_frame_equal(loaded.forecast(3, "mean").table, fresh.forecast(3, "mean").table, rtol=1e-4)


def test_a_filtered_path():
    loaded = vp.load(FOLDER / "filtered.volpm")
    variance, _ = oracles.run(oracles.Egarch(), loaded.params.to_dict(), KNOWN["USD"].to_numpy())
    assert_allclose(loaded.volatility**2, variance, rtol=1e-9)


@pytest.mark.parametrize("estimator", ["joint", "two-step"])
def test_several_series(estimator):
    loaded = vp.load(FOLDER / f"{estimator}.volpm")
    fresh = vp.fit(vp.CCC(), KNOWN, estimator=estimator)
    assert loaded.estimator == estimator
    assert_series_equal(loaded.params, fresh.params, atol=1e-5)
    assert_series_equal(loaded.std_errors, fresh.std_errors, rtol=1e-3)
    assert_frame_equal(loaded.update(LATER).volatility, fresh.update(LATER).volatility, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "model", "y"),
    [("posterior", vp.GARCH(), KNOWN["USD"]), ("joint_posterior", vp.CCC(), KNOWN)],
)
def test_a_posterior(name, model, y):
    loaded = vp.load(FOLDER / f"{name}.volpm")
    assert len(loaded.draws) == 2 * 10
    paths = [vp.filter(model, row, y).volatility for _, row in loaded.draws.iterrows()]
    assert_allclose(loaded.volatility()["mean"], np.mean(paths, axis=0))
    assert loaded.idata["observed_data"]["y"].indexes["time"].equals(y.index)
