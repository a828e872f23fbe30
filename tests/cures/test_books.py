"""What is advised of series with gaps, of books and of scenarios."""

import numpy as np
import pytest

import volpm as vp
from tests.cures.following import PAIR, RETURNS, STUDENT, Cure, Y, each, fitted

pytestmark = pytest.mark.slow
HALTED = PAIR.assign(JPY=PAIR["JPY"].mask(PAIR.index.isin(PAIR.index[500:520])))
ENDED = RETURNS.assign(GBP=RETURNS["GBP"][:-40])
HOLIDAY = PAIR.assign(JPY=PAIR["JPY"].mask(PAIR.index == PAIR.index[500]))
WIDE = np.random.default_rng(0).normal(size=(1400, 300))


def overlapping(step=1):
    return vp.backtest(vp.GARCH(), Y, window=1000, refit_every=50, horizon=2, step=step)


def kupiec(test):
    limits = test.value_at_risk(0.05, cumulative=True)
    return vp.evaluation.kupiec(test.cumulative_returns, value_at_risk=limits, level=0.05)


def covariances(step):
    model, held = vp.CCC(diagonal=vp.EWMA()), np.ones(300)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("volpm.studies.backtesting.MOST_COVARIANCES", 10**6)
        return vp.backtest(
            model, WIDE, window=1380, refit_every=None, step=step, weights=held
        ).covariances()


CURES = [
    Cure(
        "let each keep its own dates",
        lambda: vp.fit(vp.DCC(), HALTED, common_dates=True),
        lambda: vp.fit(vp.DCC(), HALTED).returns.sum(),
        lambda: vp.fit(vp.CCC(diagonal=True), HALTED).returns.sum(),
        equals=HALTED.sum(),
    ),
    Cure(
        "a posterior or a joint likelihood needs each on every date",
        lambda: vp.fit(vp.CCC(diagonal=True), HOLIDAY, estimator="joint"),
        lambda: vp.fit(vp.CCC(diagonal=True), HOLIDAY, estimator="two-step"),
        lambda: vp.fit(vp.CCC(diagonal=True), HOLIDAY, estimator="joint", common_dates=True),
    ),
    Cure(
        "A series that has ended has no forecast",
        lambda: vp.fit(vp.DCC(), ENDED).forecast().portfolio([1, 1, 1]),
        lambda: vp.fit(vp.DCC(), ENDED).drop(["GBP"]).forecast().portfolio([1, 1]).variance,
        equals=lambda: fitted(vp.DCC(), True).forecast().portfolio([1, 1]).variance,
    ),
    Cure(
        "Margins with covariates take new returns without gaps",
        lambda: vp.fit(vp.DCC(), HALTED[:500], RETURNS[["GBP"]] ** 2).update(
            HALTED[500:], RETURNS[["GBP"]] ** 2
        ),
        lambda: vp.fit(vp.DCC(), HALTED[:500], RETURNS[["GBP"]] ** 2).refit(
            HALTED, RETURNS[["GBP"]] ** 2
        ),
    ),
    Cure(
        "These forecasts are of periods that overlap",
        lambda: kupiec(overlapping()),
        lambda: kupiec(overlapping(2)),
        lambda: vp.evaluation.risk_tests(overlapping(), 0.1)["pvalue"],
    ),
    Cure(
        "the forecasts overlap. Set step= to the horizon",
        lambda: vp.compare_forecasts([vp.GARCH(), vp.GJR()], Y, window=1100, horizon=2),
        lambda: vp.compare_forecasts(
            [vp.GARCH(), vp.GJR()], Y, window=1100, horizon=2, step=2
        ).table["kupiec_pvalue"],
    ),
    Cure("Backtest fewer origins", lambda: covariances(1), lambda: covariances(20)),
    Cure(
        "A scenario is simulated",
        lambda: fitted(vp.DCC(), True).forecast(given={"USD": -2}, method="analytic"),
        lambda: fitted(vp.DCC(), True).forecast(given={"USD": -2}),
    ),
    Cure(
        "given= is for series that correlations join",
        lambda: fitted(vp.GARCH()).forecast(given={"USD": -2}),
        lambda: vp.fit(vp.GARCH(), Y.to_numpy()).update([-2.0]).forecast(),
    ),
    Cure(
        "has no probability under its law",
        lambda: fitted(vp.DCC(STUDENT), True).forecast(given={"USD": -1e6}),
        lambda: fitted(vp.DCC(STUDENT), True).forecast(given={"USD": -1e6}, tails="residuals"),
    ),
    Cure(
        "A simulated price overflows",
        lambda: vp.fit(vp.GARCH(), 400 * Y).forecast(5).book(1, percent=False).table(),
        lambda: vp.fit(vp.GARCH(), 400 * Y).forecast(5).book(1, percent=True).table(),
    ),
]


@each(CURES)
def test_cure(cure):
    cure.follow()
