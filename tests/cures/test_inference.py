"""What the notes on a fit advise, and the errors of its tests.

That these cures bring the rates back is in `tests.inference.coverage_study`.
"""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest

import volpm as vp
from tests.cures.following import (
    GARCH,
    PAIR,
    RETURNS,
    SIZE,
    STUDENT,
    Cure,
    Y,
    drawn,
    each,
    fitted,
    garch,
    heavy,
    skewed,
)
from tests.recursion import models

pytestmark = pytest.mark.slow


def wild(generator, size):
    return generator.standard_t(2.2, size) / 3


HEAVY, SKEWED, CALM = drawn(3000, shocks=heavy), drawn(4000, shocks=skewed), drawn(alpha=0.0)
WILD = drawn(3000, shocks=wild)
TWO_HEAVY = pd.DataFrame({"a": WILD, "b": drawn(3000, 1, heavy)})
RATES = vp.log_returns(vp.datasets.ecb_rates())
DIAGONAL, SWITCHING, MEAN = vp.CCC(diagonal=True), vp.MarkovSwitching(vp.GARCH()), vp.Constant()
STALE = Y.mask(np.random.default_rng(0).random(len(Y)) < 0.5, 0.0)
WALK = pd.Series(np.random.default_rng(3).normal(size=len(Y)).cumsum() ** 2, Y.index, name="walk")
GROWING = vp.simulate(
    vp.GARCH(), {"omega": 0.05, "alpha": 0.12, "beta": 0.9}, 1000, seed=0, burn=0, start=0.1
)["returns"]
MONDAY = pd.Series(1.0 * (np.arange(1500) % 5 == 0), name="monday")
QUIET_DAYS = drawn() * (1 - 0.6 * MONDAY.shift(fill_value=0))
OUTLIER = drawn().mask(np.arange(1500) == 700, 40.0)
AFTER, MULTIPLIED = 1.0 * (np.arange(1500) >= 750), vp.Model(vp.GARCH(), multipliers=["x"])


def shocks(law, y, family=None, **parts):
    return vp.fit(vp.Model(family or vp.GARCH(), shocks=law, **parts), y)


class Contaminated(models.GJRX):
    def parameters(self):
        return super().parameters()[:-1]

    def initial_values(self, variance):
        for values in super().initial_values(variance):
            yield {name: value for name, value in values.items() if name != "nu"}

    def laws(self, p, state, now):
        laws = [vp.Normal().at(p.mu, size * pt.sqrt(state.h)) for size in (1, 2)]
        return {"y": vp.Mixture([0.9, 0.1], laws)}


def moving():
    return vp.fit(Contaminated(), Y, {"v": SIZE})


def reading(fit, check):
    return fit.diagnostics().loc[check, "reading"]


def covers(truth):
    return lambda ends: all(
        ends.loc[n, "lower"] <= v <= ends.loc[n, "upper"] for n, v in truth.items()
    )


def near(truth):
    """Within three standard errors."""
    return lambda fit: all(abs(fit.params[n] - v) < 3 * fit.std_errors[n] for n, v in truth.items())


def two_humps(generator, size):
    return (generator.choice([-1, 1], size) + 0.3 * generator.standard_normal(size)) / 1.09**0.5


TRUTH = {"alpha[1]": 0.1, "beta[1]": 0.85}
CURES = [
    Cure(
        "Hill's index | shocks=vp.StudentT(), or vp.SkewT()",
        lambda: garch(WILD),
        lambda: shocks(vp.StudentT(), WILD),
        lambda: shocks(vp.SkewT(), WILD),
        holds=near({"beta[1]": 0.85}),
    ),
    Cure(
        "Hill's index | diagonal=vp.Model( | Student margins, as in",
        lambda: vp.fit(vp.CCC(), TWO_HEAVY),
        lambda: vp.fit(vp.CCC(diagonal=STUDENT), TWO_HEAVY),
    ),
    Cure(
        "Hill's index | margins=vp.Model(",
        lambda: vp.fit(vp.DCC(shocks=vp.StudentT()), TWO_HEAVY),
        lambda: vp.fit(vp.DCC(margins=STUDENT, shocks=vp.StudentT()), TWO_HEAVY),
    ),
    Cure(
        "Hill's index | the joint law shocks=vp.StudentT()",
        lambda: vp.fit(vp.BEKK(), TWO_HEAVY),
        lambda: vp.fit(vp.BEKK(shocks=vp.StudentT()), TWO_HEAVY),
    ),
    Cure(
        "Hill's index | vp.StudentT().at(...) in laws()",
        lambda: vp.fit(models.GARCH(), WILD),
        lambda: vp.fit(
            type(
                "T",
                (models.GARCH,),
                {
                    "laws": lambda self, p, state, now: {
                        "y": vp.StudentT().at(0, pt.sqrt(state.h), nu=3)
                    }
                },
            )(),
            WILD,
        ),
        holds=near({"beta": 0.85}),
    ),
    Cure(
        "which no covariance mends | vp.SkewT()",
        lambda: shocks(vp.StudentT(), SKEWED, mean=MEAN),
        lambda: shocks(vp.SkewT(), SKEWED, mean=MEAN),
        lambda: shocks(vp.Normal(), SKEWED, mean=MEAN),
        holds=near({"mu": 0, **TRUTH}),
    ),
    Cure(
        "The fitted law does not describe | Try another, such as",
        lambda: reading(shocks(vp.StudentT(), SKEWED), "shock law"),
        lambda: reading(shocks(vp.SkewT(), SKEWED), "shock law"),
        holds=lambda text: "not rejected" in text,
    ),
    Cure(
        "covariance needs it, so its intervals are wrong",
        lambda: garch(HEAVY, cov="hessian"),
        lambda: garch(HEAVY, cov="robust"),
        holds=near(TRUTH),
    ),
    Cure(
        "The fit has collapsed on the",
        lambda: shocks(vp.GED(), STALE),
        lambda: shocks(vp.GED(), STALE[STALE != 0]),
        lambda: garch(STALE),
    ),
    Cure(
        "The errors of the regression have heavy tails",
        lambda: vp.fit(vp.HAR("rv"), HEAVY, {"rv": HEAVY**2}),
        lambda: vp.fit(vp.HAR("rv", log=True), HEAVY, {"rv": HEAVY**2}),
    ),
    Cure(
        "which the model forbids | as 1 - x for a dummy",
        lambda: garch(QUIET_DAYS, MONDAY),
        lambda: garch(QUIET_DAYS, 1 - MONDAY).pvalues.iloc[-1],
        lambda: vp.fit(vp.EGARCH(), QUIET_DAYS, MONDAY).pvalues.iloc[-1],
        holds=lambda pvalue: pvalue < 0.01,
    ),
    Cure(
        "The start-up decides the estimate | Fit with start='estimate'",
        lambda: garch(GROWING, start="sample"),
        lambda: garch(GROWING, start="estimate"),
        holds=near({"alpha[1]": 0.12, "beta[1]": 0.9}),
    ),
    Cure(
        "The level of the variance changes | Name a dummy for it in vp.Model(multipliers=[...])",
        lambda: garch(drawn() * (1 + AFTER)),
        lambda: vp.fit(MULTIPLIED, drawn() * (1 + AFTER), {"x": AFTER}),
        lambda: garch(drawn()[750:] * 2),
        holds=near(TRUTH),
    ),
    Cure(
        "far beyond the tail of the others | Name a dummy for it",
        lambda: garch(OUTLIER),
        lambda: vp.fit(MULTIPLIED, OUTLIER, {"x": 1.0 * (OUTLIER == 40)}),
        holds=near(TRUTH),
    ),
    Cure(
        "Normal intervals for regimes miss",
        lambda: vp.fit(SWITCHING, RATES["USD"]),
        lambda: vp.fit(SWITCHING, RATES["USD"]).conf_int(method="profile"),
    ),
    Cure(
        "looks non-stationary (memory",
        lambda: vp.fit(DIAGONAL, PAIR, WALK),
        lambda: garch(Y, WALK, start="estimate", cov="sandwich").std_errors,
    ),
    Cure(
        "The mean rests on a return",
        lambda: shocks(
            vp.GED(), drawn(2000, 1, lambda g, n: vp.GED().sample(n, seed=g, nu=0.7)), mean=MEAN
        ),
        lambda: shocks(
            vp.GED(), drawn(2000, 1, lambda g, n: vp.GED().sample(n, seed=g, nu=0.7)), mean=MEAN
        ).conf_int(method="profile"),
        holds=covers({"mu": 0}),
    ),
    Cure(
        "so the likelihood is far from quadratic, and normal",
        lambda: vp.fit(vp.APARCH(arch=22), drawn(5000)),
        lambda: vp.fit(vp.APARCH(), drawn()).conf_int(method="profile"),
        lambda: vp.fit(vp.APARCH(arch=22, power=2), drawn(5000)),
    ),
    Cure(
        "data say little against | test_zero(['alpha[1]']) | is valid; if it does not reject",
        lambda: garch(CALM),
        lambda: garch(CALM).test_zero(["alpha[1]"]),
        holds=lambda test: test.pvalue > 0.05,
    ),
    Cure(
        "Fit this series alone. Then fit.test_zero(['alpha[1]'])",
        lambda: vp.fit(DIAGONAL, {"a": CALM, "b": drawn(seed=1)}),
        lambda: garch(CALM).test_zero(["alpha[1]"]),
        holds=lambda test: test.pvalue > 0.05,
    ),
    Cure(
        "that the correlations move | If fit.test_constant_correlation() does not reject",
        lambda: vp.fit(vp.DCC(), {"a": drawn(), "b": drawn(seed=1)}),
        lambda: vp.fit(vp.DCC(), {"a": drawn(), "b": drawn(seed=1)}).test_constant_correlation(),
        lambda: vp.fit(DIAGONAL, {"a": drawn(), "b": drawn(seed=1)}),
    ),
    Cure(
        "Without news dcc_b is not identified",
        lambda: fitted(vp.DCC(), True).test_zero("dcc_a"),
        lambda: fitted(vp.DCC(), True).test_constant_correlation(),
    ),
    Cure(
        "is all but empty | with shocks=vp.StudentT() for outliers",
        lambda: vp.fit(SWITCHING, OUTLIER),
        lambda: vp.fit(STUDENT, OUTLIER),
    ),
    Cure(
        "Variance targeting needs returns with a fourth moment",
        lambda: garch(HEAVY, target_variance=True),
        lambda: garch(HEAVY),
    ),
    Cure(
        "The target holds under the model's shock law",
        lambda: vp.fit(
            vp.GJR(),
            vp.simulate(
                vp.GJR(),
                {"omega": 0.05, "alpha_pos": 0.01, "alpha_neg": 0.15, "beta": 0.85},
                4000,
                shocks=skewed,
                seed=0,
            )["returns"],
            target_variance=True,
        ),
        lambda: vp.fit(
            vp.Model(vp.GJR(), shocks=vp.SkewT()),
            vp.simulate(
                vp.GJR(),
                {"omega": 0.05, "alpha_pos": 0.01, "alpha_neg": 0.15, "beta": 0.85},
                4000,
                shocks=skewed,
                seed=0,
            )["returns"],
            target_variance=True,
        ),
        holds=near({"alpha_neg[1]": 0.15, "beta[1]": 0.85}),
    ),
    Cure(
        "The estimate is held by a constraint | EGARCH(invertible=False) gives the maximum",
        lambda: vp.fit(vp.EGARCH(invertible=True), RATES["USD"]),
        lambda: vp.fit(vp.EGARCH(invertible=False), RATES["USD"]),
        holds=lambda fit: fit.loglik > vp.fit(vp.EGARCH(invertible=True), RATES["USD"]).loglik,
    ),
    Cure(
        "any starting point: the variance reaches zero",
        lambda: garch(fixed={"alpha": 1e308}),
        garch,
    ),
    Cure(
        "fit takes two steps | or fit with estimator='joint'",
        lambda: vp.fit(DIAGONAL, PAIR, cov="hessian"),
        lambda: vp.fit(DIAGONAL, PAIR, cov="sandwich"),
        lambda: vp.fit(DIAGONAL, PAIR, cov="hessian", estimator="joint"),
    ),
    Cure(
        "Use 'robust' or 'sandwich'.",
        lambda: vp.fit(vp.CCC(diagonal=STUDENT), PAIR, cov="opg"),
        lambda: vp.fit(vp.CCC(diagonal=STUDENT), PAIR, cov="sandwich"),
    ),
    Cure(
        "need the maximum of one likelihood | or fit with estimator='joint'",
        lambda: vp.fit(DIAGONAL, PAIR, SIZE).test_zero("size", "lr"),
        lambda: vp.fit(DIAGONAL, PAIR, SIZE, estimator="joint").test_zero("size", "lr"),
    ),
    Cure(
        "steps. Use method='wald'.",
        lambda: vp.fit(vp.DCC(), PAIR, SIZE).test_zero("size", "lr"),
        lambda: vp.fit(vp.DCC(), PAIR, SIZE).test_zero("size", "wald"),
    ),
    Cure(
        "do not apply to the correlations",
        lambda: fitted(DIAGONAL, True).test_zero("rho", bootstrap=99),
        lambda: fitted(DIAGONAL, True).test_zero("rho", "wald"),
    ),
    Cure(
        "is for shocks of one fixed law",
        lambda: moving().cov("iid"),
        *(
            lambda kind=kind: moving().cov(kind)
            for kind in ("robust", "sandwich", "hessian", "opg", "hac")
        ),
    ),
    Cure(
        "is that of Gaussian QML",
        lambda: shocks(vp.StudentT(), Y, vp.EGARCH()).cov("asymptotic"),
        lambda: fitted(vp.EGARCH()).cov("asymptotic"),
        lambda: shocks(vp.StudentT(), Y, vp.EGARCH()).cov("iid"),
    ),
    Cure(
        "Under a law that moves, this test rejects",
        lambda: moving().portmanteau(3),
        lambda: moving().portmanteau(3, bootstrap=99),
    ),
    Cure(
        "observations can carry. Use at most 300 | observations can carry. Use at most",
        lambda: garch().portmanteau(400),
        lambda: garch().portmanteau(300),
    ),
    Cure(
        "The paper's form is for one series",
        lambda: fitted(DIAGONAL, True).portmanteau(3, form="paper"),
        lambda: fitted(DIAGONAL, True).portmanteau(3),
    ),
    Cure(
        "One series has no correlation to test",
        lambda: garch().test_constant_correlation(),
        lambda: fitted(DIAGONAL, True).test_constant_correlation(),
    ),
    Cure(
        "is too few samples. Use 999",
        lambda: garch().portmanteau(3, bootstrap=5),
        lambda: garch().portmanteau(3, bootstrap=19),
    ),
    Cure(
        "A t test is for one coefficient",
        lambda: garch(Y, RETURNS.abs()).test_zero(["JPY", "GBP"], "t"),
        lambda: garch(Y, RETURNS.abs()).test_zero(["JPY", "GBP"], "wald"),
    ),
    Cure(
        "to be positive, which is in doubt",
        lambda: garch(Y, RETURNS[["JPY", "GBP"]].abs()).test_zero("GBP", "t"),
        lambda: garch(Y, RETURNS[["JPY", "GBP"]].abs()).test_zero("GBP", "wald"),
    ),
    Cure(
        "The likelihood of a mixture is far from quadratic",
        lambda: moving().test_zero("pi"),
        lambda: moving().test_zero("pi", "lr"),
    ),
    Cure(
        "Fixed values have no meaning with a regime fewer",
        lambda: vp.fit(SWITCHING, Y, fixed={"beta_0": 0.9}).test_regimes(),
        lambda: fitted(SWITCHING).test_regimes(bootstrap=19),
    ),
    Cure(
        "is outside its range | use fit.test_linear",
        lambda: fitted(STUDENT).test_zero("nu"),
        lambda: fitted(STUDENT).test_linear("nu = 8"),
    ),
    Cure(
        "on or beyond a bound, where the chi-square law",
        lambda: garch(Y, SIZE).test_linear("pi[size.L1] = 0"),
        lambda: garch(Y, SIZE).test_zero("size"),
    ),
    Cure(
        "zero= is for estimated coefficients",
        lambda: fitted(STUDENT).limit_law(zero="nu"),
        lambda: fitted(STUDENT).limit_law(zero="alpha").draws,
    ),
    Cure(
        "so there is no boundary to test",
        lambda: vp.fit(vp.EGARCH(), Y).test_stationarity(),
        lambda: vp.fit(vp.EGARCH(), Y).stationarity().lyapunov,
        lambda: vp.fit(vp.GJR(), Y).test_stationarity(bootstrap=19),
    ),
    Cure(
        "samples do not reach a level of",
        lambda: garch().conf_int(0.99, method="bootstrap", bootstrap=19),
        lambda: garch().conf_int(0.99, method="bootstrap", bootstrap=99),
    ),
    Cure(
        "Residuals cannot stand for a law that moves",
        lambda: moving().risk_interval(method="bootstrap"),
        lambda: moving().risk_interval(method="analytic", bootstrap=49),
    ),
    Cure(
        "these intervals may miss | Use another law, or method='bootstrap'",
        lambda: garch(SKEWED).risk_interval(method="analytic", bootstrap=49),
        lambda: garch(SKEWED).risk_interval(method="bootstrap", bootstrap=49),
        lambda: shocks(vp.SkewT(), SKEWED).risk_interval(method="analytic", bootstrap=49),
    ),
    Cure(
        "vuong compares two results of vp.fit",
        lambda: vp.vuong(vp.GARCH(), vp.EGARCH()),
        lambda: vp.vuong(garch(), fitted(vp.EGARCH())),
    ),
    Cure(
        "The two fits use different returns",
        lambda: vp.vuong(garch(skip=5), fitted(vp.EGARCH())),
        lambda: vp.vuong(*vp.select([vp.GARCH(), vp.EGARCH()], Y, skip=5).fits.values()),
    ),
    Cure(
        "One model is nested in the other, where",
        lambda: vp.vuong(garch(), garch(Y, SIZE)),
        lambda: garch(Y, SIZE).test_zero("pi[size.L1]"),
    ),
    Cure(
        "These models observe different series",
        lambda: vp.select([vp.GARCH(), vp.RealizedGARCH("size")], Y, SIZE),
        lambda: vp.compare_forecasts(
            [vp.GARCH(), vp.RealizedGARCH("size")], Y, SIZE, window=1000, refit_every=100
        ).table["qlik"],
    ),
    Cure(
        "statistic must be a function of a fit",
        lambda: vp.monte_carlo(vp.GARCH(), GARCH, 500, statistic="pvalues"),
        lambda: vp.monte_carlo(
            vp.GARCH(), GARCH, 500, replications=2, seed=0, statistic=lambda fit: fit.pvalues
        ),
    ),
    Cure(
        "The maximum is in doubt",
        lambda: vp.fit(SWITCHING, OUTLIER),
        lambda: vp.fit(STUDENT, OUTLIER),
    ),
    Cure(
        "The search did not converge: the first-order",
        lambda: vp.fit(vp.EGARCH(invertible=False), Y[800:900]),
        lambda: garch(Y[800:900]),
        lambda: vp.fit(vp.EGARCH(invertible=False), Y),
    ),
    Cure(
        "has no standard error, as the fit's notes explain",
        lambda: shocks(vp.StudentT(), drawn(shocks=two_humps)).test_linear(
            ["nu = 8", "beta = 0.8"]
        ),
        lambda: garch(drawn(shocks=two_humps)).test_linear("beta = 0.8"),
    ),
    Cure(
        "so there is no valid test | Try cov='robust'. Failing that",
        lambda: vp.fit(vp.GJR(), Y[800:1100], RATES["GBP"].abs(), cov="hessian").test_zero("GBP"),
        lambda: vp.fit(vp.GJR(), Y[800:1100], RATES["GBP"].abs(), cov="robust").test_zero("GBP"),
    ),
    Cure(
        "the autocorrelations have a singular covariance",
        lambda: garch(drawn(60, 3, heavy)).portmanteau(15, form="paper"),
        lambda: garch(drawn(600, 3, heavy)).portmanteau(15, form="paper"),
    ),
]


@each(CURES)
def test_a_cure_works(cure):
    cure.follow()
