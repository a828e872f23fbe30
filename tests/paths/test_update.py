import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import volpm as vp

RETURNS = vp.log_returns(vp.datasets.ecb_rates()[["USD", "JPY"]])
Y, X = RETURNS["USD"].iloc[:400], RETURNS[["JPY"]].iloc[:400] ** 2
MODEL = vp.Model(vp.GARCH(arch=[1, 3]), covariates={"JPY": [1, 3]}, mean=vp.ARMA(ar=2, ma=1))
PARAMS = {"mu": 0.1, "ar": 0.1, "ma": 0.2, "omega": 0.05, "alpha": 0.05, "beta": 0.8, "pi": 0.03}
GARCH = {"omega": 0.05, "alpha": 0.1, "beta": 0.8}


@given(st.sets(st.integers(5, 30) | st.integers(5, 399), min_size=1, max_size=8), st.booleans())
def test_updating_equals_filtering_the_joined_sample(cuts, late):
    whole = vp.filter(MODEL, PARAMS, Y[3:], X, start=0.5, skip=1)
    first, *rest = sorted(cuts)
    # A late covariate lacks the row of the last return, which the next update brings.
    result = vp.filter(MODEL, PARAMS, Y[3:first], X[: first - late], start=0.5, skip=1)
    for begin, end in zip([first, *rest], [*rest, 400], strict=True):
        result = result.update(Y[begin:end], X[begin - late : end - (late and end < 400)])
    assert (result.nobs, result.loglik) == (whole.nobs, pytest.approx(whole.loglik))
    pd.testing.assert_series_equal(result.volatility, whole.volatility, rtol=1e-12)
    pd.testing.assert_series_equal(result.residuals, whole.residuals, rtol=1e-12)
    np.testing.assert_array_equal(*(r._likelihood.sample.history["JPY"] for r in (result, whole)))
    for rule in ("last", "mean"):
        np.testing.assert_allclose(*(r.forecast(4, rule).table for r in (result, whole)))


def test_the_start_up_value_stays_that_of_the_first_sample():
    first = vp.filter(vp.GARCH(), GARCH, Y[:50].to_numpy())
    later = first.update(100.0, accept="size").update([0.5, 0.1])
    assert later.volatility[:50].equals(first.volatility)
    assert later.volatility[51] ** 2 == pytest.approx(1000.05 + 0.8 * first.forecast().variance[1])
    assert later.forecast().origin == 52
    assert first.update(0.0).nobs == 51  # an update leaves its source as it was


def test_a_chain_of_updates_touches_nothing_of_the_history():
    y = np.random.default_rng(0).standard_normal(200_000)
    result = vp.filter(vp.GARCH(), GARCH, y)
    for value in y[:1500]:
        result = result.update(value)
    result.forecast(2)
    tracemalloc.start()
    result.update(0.1).forecast(2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < y.nbytes / 20
    copy = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(copy.returns, np.append(y, y[:1500]))


@pytest.mark.parametrize(
    ("y", "x", "message"),
    [
        (Y[299:], X, "overlap"),
        (Y[300:].to_numpy(), X[300:].to_numpy(), "dated"),
        (Y[300:].tz_localize("UTC"), X, "time zone"),
        (Y[300:], None, "needs the covariate 'JPY'"),
        (Y[300:], X[:310], "'JPY' is missing on 2000-03-1"),
        (Y[300:], -X, "negative"),
        (Y[300:], X.to_numpy(), "one row for each"),
    ],
)
def test_bad_updates_are_refused(y, x, message):
    with pytest.raises(vp.DataError, match=message):
        vp.filter(MODEL, PARAMS, Y[:300], X, start=0.5).update(y, x)


def test_a_refit_reaches_the_fresh_estimate_sooner():
    y, options = RETURNS["JPY"][:2000], {"skip": 5, "fixed": {"omega": 0.01}, "cov": "iid"}
    fresh, earlier = vp.fit(vp.GARCH(), y, **options), vp.fit(vp.GARCH(), y[:-5], **options)
    for refit in (earlier.refit(y), earlier.update(y[-5:-2]).update(y[-2:]).refit()):
        np.testing.assert_allclose(refit.params, fresh.params, rtol=1e-5)
        np.testing.assert_allclose(refit.std_errors, fresh.std_errors, rtol=1e-4)
        assert refit._estimate.evaluations < fresh._estimate.evaluations
