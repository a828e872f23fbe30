"""An update never changes the past, in any kind of model, saved or not."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import volpm as vp
from tests.saving.kinds import KINDS, ROWS, RV, Y, fit

REALIZED = vp.RealizedGARCH("rv")
#: Rows with gaps do not count as these checks do. `tests/book` updates them.
APART = ("post", "updated", "gaps", "ragged")
FITS = {name: kind for name, kind in KINDS.items() if not name.startswith(APART)}
FITS |= {
    "realized_with_mean": fit(vp.Model(REALIZED, mean=vp.ARMA(ar=1)), Y, RV[["rv"]], skip=3),
    "realized_given_start": fit(REALIZED, Y, RV[["rv"]], start=0.3),
}
QUICK = ("realized_garch", "dcc", "stationary")


def paths(result):
    found = {n: getattr(result, n) for n in ("returns", "volatility", "residuals", "pit", "states")}
    if result.model.width > 1:
        found["correlation"] = result.correlation_between("USD", "JPY")
    if isinstance(result.model, vp.MarkovSwitching):
        found["regimes"] = result.regimes("filtered")
    return found


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.long) for n in FITS]
)
def test_the_past_stays(name, tmp_path):
    kind = FITS[name]
    with warnings.catch_warnings(action="ignore"):
        first = kind.result()
    once = first.update(kind.y[ROWS : ROWS + 10], kind.x)
    once.save(tmp_path / "file")
    loaded = vp.load(tmp_path / "file", family=kind.own)
    twice = loaded.update(kind.y[ROWS + 10 :], kind.x)
    for earlier, later in (first, once), (once, loaded), (once, twice):
        for (what, before), after in zip(
            paths(earlier).items(), paths(later).values(), strict=True
        ):
            assert_allclose(after[: len(before)], before, rtol=1e-12, atol=1e-14, err_msg=what)
    # The whole path is the one that the likelihood and the forecasts went along.
    terms = twice._likelihood.logliks(twice._theta)[-20:]
    assert terms.sum() == pytest.approx(twice.loglik - first.loglik, rel=1e-10)
    if not any(term.role != "observed" and not term.lag for term in once.model.terms):
        ahead = np.ravel(once.forecast().variance)
        assert_allclose(np.ravel(twice.volatility.iloc[-10] ** 2), ahead, rtol=1e-10)


def test_a_continued_likelihood_can_be_pickled():
    later = FITS["realized_garch"].result().update(Y[ROWS:], RV)
    copy = pickle.loads(pickle.dumps(later._likelihood))
    pd.testing.assert_series_equal(
        pd.Series(copy.by_series(later._theta, "volatility")[0, 0], Y.index, name="volatility"),
        later.volatility,
    )
