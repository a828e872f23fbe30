"""What is advised of forecasts, backtests, their tests and pictures."""

from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pytest

import volpm as vp
from tests.cures.following import (
    GARCH,
    PAIR,
    PRICES,
    SIZE,
    STUDENT,
    Cure,
    Y,
    drawn,
    each,
    fitted,
    garch,
)
from volpm import evaluation

pytestmark = pytest.mark.slow
DIAGONAL, WILD = vp.CCC(diagonal=True), vp.Model(vp.EGARCH(), shocks=vp.StudentT())
SKEWS = vp.CCC(
    copula="implied", diagonal=vp.Model(vp.GARCH(), shocks=vp.SkewT()), series=["USD", "JPY"]
)
OPPOSED = GARCH | {"nu": 4, "skew": [-0.9, 0.9], "rho": 0.95}
SAME_DAY = vp.Model(vp.GARCH(), covariates={"size": 0})
PLAN = {"window": 1000, "refit_every": 100}
NOISE = np.random.default_rng(0).normal(size=(2, 1000))
SLOW_GAP = np.convolve(NOISE[1], np.ones(30), "same")
LIMITS = {"value_at_risk": np.full(250, 2.3), "level": 0.01}


def backtest(model=None, y=Y, x=None, **options):
    return vp.backtest(model or vp.GARCH(), y, x, **PLAN | options)


def earlier():
    return garch(Y[:1000])


def on_threads():
    with ThreadPoolExecutor(1) as executor:
        return vp.fit_many(vp.GARCH(), PAIR, executor=executor)


def drew(axes):
    plt.close("all")
    return all(ax.has_data() for ax in np.ravel(axes))


CURES = [
    Cure(
        "If the market was closed, pass",
        lambda: earlier().update(Y[1100:]),
        lambda: earlier().update(Y[1000:]),
        lambda: earlier().update(Y[1100:], accept="closure"),
    ),
    Cure(
        "they are one series, say so",
        lambda: earlier().update(Y[1000:].rename("dollar")),
        lambda: earlier().update(Y[1000:].rename("dollar").rename("USD")),
        equals=lambda: earlier().update(Y[1000:]),
    ),
    Cure(
        "are positive and look like prices",
        lambda: earlier().update(PRICES["USD"][1001:]),
        lambda: earlier().update(vp.log_returns(PRICES["USD"][1000:])),
        equals=lambda: earlier().update(Y[1000:]),
    ),
    Cure(
        "If they are right, pass",
        lambda: earlier().update(Y[1000:] / 100),
        lambda: earlier().update(Y[1000:] / 100, accept="size"),
    ),
    Cure(
        "where it is missing. Pass a path",
        lambda: garch(Y, SIZE).forecast(3),
        lambda: garch(Y, SIZE).forecast(3, x={"size": [SIZE.iloc[-1]] * 2}),
        lambda: garch(Y, SIZE).forecast(3, x="last"),
        equals=lambda: garch(Y, SIZE).forecast(3, x={"size": SIZE.iloc[-1]}),
    ),
    Cure(
        "mean= is for a PyMC model",
        lambda: garch().forecast(2, mean=0.1),
        lambda: garch().forecast(2),
    ),
    Cure(
        "has no closed form beyond one step",
        lambda: fitted(vp.APARCH()).forecast(3, method="analytic"),
        lambda: fitted(vp.APARCH()).forecast(3),
        lambda: fitted(vp.APARCH()).forecast(3, method="simulation"),
    ),
    Cure(
        "The expected variance is infinite from step",
        lambda: fitted(WILD).forecast(3),
        lambda: fitted(WILD).forecast(3).variance_quantile(0.5),
        lambda: fitted(WILD).forecast(3).interval(),
        lambda: fitted(WILD).forecast(3).value_at_risk(),
        lambda: fitted(WILD).forecast(3, method="bootstrap"),
    ),
    Cure(
        "One path makes up",
        lambda: vp.filter(vp.GARCH(), GARCH | {"alpha": 0.6, "beta": 0.39}, Y).forecast(
            30, method="simulation", paths=1000
        ),
        lambda: (
            vp.filter(vp.GARCH(), GARCH | {"alpha": 0.6, "beta": 0.39}, Y)
            .forecast(30, method="simulation", paths=1000)
            .variance_quantile(0.5)
        ),
    ),
    Cure(
        "residuals are too few to fit tails to",
        lambda: garch(Y[:80]).forecast(tails="residuals"),
        lambda: garch(Y[:80]).forecast(tails="law"),
        lambda: garch(Y[:100]).forecast(tails="residuals"),
    ),
    Cure(
        "A portfolio needs a model of several series",
        lambda: garch().forecast().portfolio([1]),
        lambda: fitted(DIAGONAL, True).forecast().portfolio([1, 0]),
        equals=lambda: garch().forecast(),
    ),
    Cure(
        "simulated returns. Shorten the horizon | pass paths=2000",
        lambda: garch().forecast(10**5).value_at_risk(cumulative=True),
        lambda: garch().forecast(10**5, paths=2000).variance_quantile(0.5),
    ),
    Cure(
        "paths are too few for a tail of | Pass paths=10000",
        lambda: garch().forecast(2, paths=20).value_at_risk(cumulative=True),
        lambda: garch().forecast(2, paths=10000).value_at_risk(cumulative=True),
    ),
    Cure(
        "residuals do not reach a tail of",
        lambda: garch().forecast(method="bootstrap").value_at_risk(1e-4),
        lambda: garch().forecast().value_at_risk(1e-4),
    ),
    Cure(
        "The earlier returns are dated and the new ones are not",
        lambda: earlier().update([Y.iloc[1000]]),
        lambda: earlier().update(Y.loc[[Y.index[1000]]]).returns,
        equals=Y[:1001],
    ),
    Cure(
        "A backtest of several series is that of a portfolio",
        lambda: backtest(DIAGONAL, PAIR),
        lambda: backtest(DIAGONAL, PAIR, weights=[1, 0]).value_at_risk(),
        equals=lambda: backtest().value_at_risk(),
    ),
    Cure(
        "so each forecast would see its own date",
        lambda: backtest(SAME_DAY, x=SIZE),
        lambda: backtest(x=SIZE),
        lambda: backtest(
            vp.Model(vp.GARCH(), covariates={"size": vp.Covariate(0, known_in_advance=True)}),
            x=SIZE,
        ),
    ),
    Cure(
        "after each origin, where it is still missing",
        lambda: backtest(x=SIZE, horizon=2),
        lambda: backtest(x=SIZE, horizon=2, x_rule="last"),
        lambda: backtest(x=SIZE, horizon=2, x_rule="mean"),
        lambda: backtest(
            vp.Model(vp.GARCH(), covariates={"size": vp.Covariate(known_in_advance=True)}),
            x=SIZE,
            horizon=2,
        ),
    ),
    Cure(
        "tails are too heavy for this family",
        lambda: backtest(WILD, horizon=2, paths=500),
        lambda: backtest(WILD, horizon=2, paths=500).value_at_risk(),
        lambda: backtest(WILD, horizon=2, paths=500, method="bootstrap").forecasts["variance"],
    ),
    Cure(
        "are infinite, so they have no loss",
        lambda: vp.compare_forecasts([WILD, STUDENT], Y, horizon=2, paths=500, **PLAN),
        lambda: vp.compare_forecasts(
            [WILD, STUDENT], Y, horizon=2, paths=500, method="bootstrap", **PLAN
        ).table["qlik"],
    ),
    Cure(
        "To backtest a model, pass the returns y and a window",
        lambda: vp.compare_forecasts([vp.GARCH(), vp.EWMA()], Y),
        lambda: vp.compare_forecasts([vp.GARCH(), vp.EWMA()], Y, window=1000).table["qlik"],
    ),
    Cure(
        "Lower refit_every to a fifth of the window",
        lambda: vp.compare_forecasts(
            [DIAGONAL, vp.DCC()], PAIR[:700], window=400, refit_every=None, weights=[1, 1]
        ),
        lambda: vp.compare_forecasts(
            [DIAGONAL, vp.DCC()], PAIR[:700], window=400, refit_every=80, weights=[1, 1]
        ),
        holds=lambda result: len(result.table) == 2,
    ),
    Cure(
        "risk_tests takes the result of vp.backtest",
        lambda: evaluation.risk_tests(Y),
        lambda: evaluation.kupiec(NOISE[0, :250], **LIMITS),
    ),
    Cure(
        "This law takes the forecasts as given",
        lambda: evaluation.kupiec(NOISE[0, :250], **LIMITS),
        lambda: evaluation.risk_tests(backtest(), bootstrap=19).loc["kupiec"],
    ),
    Cure(
        "With so few expected, the chi-square law is rough",
        lambda: evaluation.kupiec(NOISE[0, :250], exact=False, **LIMITS),
        lambda: evaluation.kupiec(NOISE[0, :250], exact=True, **LIMITS),
    ),
    Cure(
        "With so few expected in a row",
        lambda: evaluation.christoffersen(NOISE[0, :250], exact=False, **LIMITS),
        lambda: evaluation.christoffersen(NOISE[0, :250], exact=True, **LIMITS),
    ),
    Cure(
        "losses: use at most 500 | is too many for",
        lambda: evaluation.diebold_mariano(*NOISE, lags=600),
        lambda: evaluation.diebold_mariano(*NOISE, lags=500),
    ),
    Cure(
        "The loss differences persist beyond the horizon | Pass lags=12 or more",
        lambda: evaluation.diebold_mariano(SLOW_GAP, NOISE[0]),
        lambda: evaluation.diebold_mariano(SLOW_GAP, NOISE[0], lags=12),
        holds=lambda test: (
            abs(test.statistic) < abs(evaluation.diebold_mariano(SLOW_GAP, NOISE[0]).statistic) / 3
        ),
    ),
    Cure(
        "periods can carry. Use fewer",
        lambda: evaluation.dynamic_quantile(NOISE[0, :250], lags=99, **LIMITS),
        lambda: evaluation.dynamic_quantile(NOISE[0, :250], lags=9, **LIMITS),
    ),
    Cure(
        "executor must be a concurrent.futures.Executor",
        lambda: vp.fit_many(vp.GARCH(), PAIR, executor="threads"),
        on_threads,
        equals=lambda: vp.fit_many(vp.GARCH(), PAIR),
    ),
    Cure(
        "so ax must be 4 matplotlib Axes | matplotlib Axes, as from plt.subplots(",
        lambda: vp.plot.diagnostics(garch(), ax=plt.subplots()[1]),
        lambda: vp.plot.diagnostics(garch(), ax=plt.subplots(4)[1]),
        holds=drew,
    ),
    Cure(
        "There is no state to draw",
        lambda: vp.plot.states(garch(), []),
        lambda: vp.plot.volatility(garch()),
        holds=drew,
    ),
    *(
        Cure(
            words,
            lambda picture=picture: picture(Y),
            lambda picture=picture, right=right: picture(right()),
            holds=drew,
        )
        for words, picture, right in [
            ("a result of vp.fit or vp.filter", vp.plot.volatility, garch),
            ("a result of vp.fit for one series", vp.plot.diagnostics, garch),
            (
                "results of vp.fit or vp.theory for one series",
                vp.plot.news_impact,
                lambda: vp.theory(vp.GARCH(), GARCH),
            ),
            (
                "results of vp.fit or vp.theory",
                vp.plot.shock_response,
                lambda: vp.theory(vp.GARCH(), GARCH),
            ),
            (
                "the forecast of one series, from fit.forecast()",
                vp.plot.forecast,
                lambda: garch().forecast(3),
            ),
            (
                "an EGARCH(1,1) from vp.fit or vp.theory",
                vp.plot.regions,
                lambda: vp.fit(vp.EGARCH(), drawn()),
            ),
        ]
    ),
    Cure(
        "No Gaussian copula gives these shock laws",
        lambda: vp.filter(SKEWS, OPPOSED, PAIR).forecast(3).portfolio([1, 1]).value_at_risk(),
        lambda: (
            vp.filter(SKEWS, OPPOSED, PAIR)
            .forecast(3, method="bootstrap")
            .portfolio([1, 1])
            .value_at_risk()
        ),
        lambda: vp.simulate(SKEWS, OPPOSED, 9, shocks=NOISE.T),
    ),
]


@each(CURES)
def test_a_cure_works(cure):
    cure.follow()
