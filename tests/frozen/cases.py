"""What a release answers, through the public API alone.

A case returns its entries by name, each as a function, so that one that raises hides no other.
`python -m tests.frozen.cases [CASE ...]` adds to answers.json the entries that it lacks, and never
changes one. To record a corrected figure anew, delete its line first, and give the upgrade step in
docs/changelog.md. A figure that comes from a random stream has "seeded" in its name, and no other
has. An entry that the release refuses is recorded as null: a later release is free to answer it.
"""

import inspect
import io
import json
import runpy
import sys
import warnings
from contextlib import redirect_stderr, redirect_stdout, suppress
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import volpm as vp
from tests.saving import kinds

RECORD = Path(__file__).with_name("answers.json")
ROOT = Path(__file__).parents[2]
ALL = vp.log_returns(vp.datasets.ecb_rates())
KNOWN, LATER = ALL[:2000], ALL[2000:2020]
PAIR = ["USD", "JPY"]
KINDS = ("robust", "semistrong", "iid", "sandwich", "hac", "hessian", "opg")
METHODS = ("wald", "t", "lr", "score")
DRAWS = {"paths": 500, "seed": 3, "tails": "law"}
CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


def flatten(name, value):
    """Names to text or to lists of numbers."""
    if isinstance(value, pd.DataFrame):
        columns = {str(column): part.to_numpy() for column, part in value.items()}
        value = {"labels": labels(value.index), "columns": labels(value.columns), **columns}
    if isinstance(value, pd.Series):
        return {f"{name}/labels": labels(value.index), **flatten(name, value.to_numpy())}
    if isinstance(value, dict):
        return {k: v for key in value for k, v in flatten(f"{name}/{key}", value[key]).items()}
    if value is None or isinstance(value, str | bool | np.bool_):
        return {name: str(value)}
    if np.asarray(value).dtype.kind in "biuf":
        return {name: np.asarray(value, float).ravel().tolist()}
    return {name: labels(pd.Index(value))}


def labels(index):
    return " ".join(str(label).removesuffix(" 00:00:00") for label in index)


def answer(name, entry):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vp.VolpmWarning)
        return {key[len(name) :]: value for key, value in flatten(name, entry()).items()}


def under(prefix, entries):
    return {f"{prefix}/{name}": entry for name, entry in entries.items()}


def members(result, *names):
    return {name: lambda name=name: getattr(result(), name) for name in names}


def thin(path):
    return {"shape": str(path.shape), "points": path.iloc[[0, 1, len(path) // 2, -1]]}


def outcome(test):
    pvalue = "pvalue" if test.mc_error is None else "seeded_pvalue"
    return {"statistic": test.statistic, pvalue: test.pvalue}


def covariance(matrix, keep=lambda first, second: True):
    """Deviations, and the correlations of the pairs to keep."""
    names, values = list(matrix.index), matrix.to_numpy()
    np.testing.assert_array_equal(matrix.columns, names)
    deviations = np.sqrt(np.diag(values))
    scaled = values / np.outer(deviations, deviations)
    np.testing.assert_allclose(scaled, scaled.T, atol=1e-7)
    pairs = zip(*np.triu_indices(len(names), 1), strict=True)
    kept = [scaled[i, j] for i, j in pairs if keep(names[i], names[j])]
    return {"deviations": deviations, "correlations": kept}


def stationarity(result):
    found = result.stationarity()
    figures = {name: getattr(found, name) for name in ("stationary", "persistence", "half_life")}
    for name in ("lyapunov", "variance"):
        # The release gave no error for the variances of several series.
        simulated = not np.ndim(getattr(found, name)) and getattr(found, f"{name}_error")
        figures[f"seeded_{name}" if simulated else name] = getattr(found, name)
    return figures


def forecast(ahead, figures):
    return {"method": ahead.method, "exact" if ahead.method == "analytic" else "seeded": figures}


def risk(ahead):
    """Value at risk and shortfall: exact at step 1, simulated after it."""

    def figures(name):
        step, total = (getattr(ahead(), name)(0.05, cumulative=c) for c in (False, True))
        return {"first": step[1], "seeded_last": step.iloc[-1], "seeded_sum": total.iloc[-1]}

    return {name: partial(figures, name) for name in ("value_at_risk", "expected_shortfall")}


def forecasts(result, x, methods):
    def ahead(method):
        return result().forecast(3, x=x, method=method, **DRAWS)

    def drawn(method):
        made = ahead(method)
        return {
            "variance": made.variance.to_numpy(),
            "value_at_risk": made.value_at_risk(0.05).to_numpy(),
            "shortfall": made.expected_shortfall(0.05, cumulative=True).to_numpy(),
        }

    default = cache(partial(ahead, None))
    return {
        "forecast/table": lambda: forecast(default(), default().table),
        **under("forecast", risk(default)),
        **{f"forecast/seeded_{method}": partial(drawn, method) for method in methods},
    }


def joint_forecasts(result, x=None):
    ahead = cache(lambda: result().forecast(3, x=x, **DRAWS))
    basket = cache(lambda: ahead().portfolio({"USD": 0.7, "JPY": -0.3}))

    def resampled():
        made = result().forecast(3, x=x, method="bootstrap", **DRAWS)
        return made.portfolio({"USD": 0.7, "JPY": -0.3}).value_at_risk(0.05)

    return {
        "forecast/variance": lambda: forecast(ahead(), ahead().variance),
        "forecast/mean": lambda: ahead().mean.to_numpy(),
        "forecast/covariance": lambda: ahead().covariance(1),
        "forecast/seeded_covariance": lambda: ahead().covariance(3).to_numpy(),
        "portfolio/seeded_variance": lambda: basket().variance,
        "portfolio/seeded_cumulative_variance": lambda: basket().cumulative_variance,
        "portfolio/seeded_bootstrap": resampled,
        **under("portfolio", risk(basket)),
    }


def paths(result):
    return {
        **members(result, "params", "loglik", "nobs"),
        "volatility": lambda: thin(result().volatility),
        "std_residuals": lambda: result().std_residuals.to_numpy()[[0, 1, -1]],
        "stationarity": lambda: stationarity(result()),
    }


def updates(result, later, x, rule):
    updated = cache(lambda: result().update(later, x))
    return {
        "update/loglik": lambda: updated().loglik,
        "update/volatility": lambda: updated().volatility.iloc[[-len(later), -1]],
        "update/forecast": lambda: updated().forecast(1, x=rule).variance.to_numpy(),
    }


def estimates(fit, zero):
    entries = {
        **members(fit, "aic", "bic", "converged", "cov_kind", "std_errors"),
        "pvalues": lambda: fit().pvalues.to_numpy(),
        "conf_int": lambda: fit().conf_int(0.9, method="wald").reset_index(drop=True),
        "cov/labels": lambda: labels(fit().cov().index),
        **{f"cov/{kind}": lambda kind=kind: covariance(fit().cov(kind)) for kind in KINDS},
    }
    for method in METHODS if zero else ():
        entries[f"test_zero/{method}"] = lambda m=method: outcome(fit().test_zero(zero, method=m))
    return entries


def released(checks):
    """The first rows, which keep their places."""
    return checks.iloc[:5][["statistic", "pvalue"]]


def inference(fit, zero, linear):
    def delta():
        return fit().delta_method(lambda p: sum(np.arctan(p[k]) for k in fit().params.index))

    def diagnostics():
        return released(fit().diagnostics())

    def limit(zero):
        law = fit().limit_law(zero=zero, draws=1000, seed=3)
        return {"zero_probability": law.zero_probability, "spread": law.draws.std().to_numpy()}

    entries = {
        **estimates(fit, zero),
        "delta_method": delta,
        "portmanteau": lambda: fit().portmanteau(6).iloc[[0, -1]],
        "diagnostics": diagnostics,
        "seeded_limit_law/default": partial(limit, None),
    }
    if zero:
        entries["seeded_limit_law/given"] = partial(limit, zero)
    if linear:
        entries["test_linear"] = lambda: outcome(fit().test_linear(linear))
    return entries


def simulated(fit, x):
    rows = None if x is None else x[:80]
    target = {"rho": fit().correlation} if isinstance(fit().model, vp.DCC | vp.BEKK) else {}
    made = vp.simulate(fit().model, {**fit().params, **target}, 30, rows, seed=3, burn=50)
    return made.iloc[[0, -1]]


def univariate(model, series, x=None, *, zero=None, linear=None, data=ALL, **options):
    y = data if series is None else data[series]
    fit = cache(lambda: vp.fit(model, y[:2000], None if x is None else x[:2000], **options))
    refit = cache(lambda: fit().update(y[2000:2020], x).refit())
    rule = None if x is None or x.columns[0] in kinds.RV else "mean"
    return fit, {
        **paths(fit),
        **inference(fit, zero, linear),
        **forecasts(fit, rule, ("simulation", "bootstrap")),
        **updates(fit, y[2000:2020], x, rule),
        "refit/params": lambda: refit().params.to_numpy(),
        "refit/loglik": lambda: refit().loglik,
        "seeded_simulate": partial(simulated, fit, x),
    }


def one(name, *arguments, **options):
    CASES[name] = lambda: univariate(*arguments, **options)[1]


SYMMETRY = "alpha_pos = alpha_neg"
SQUARES = ALL[["USD"]] ** 2
GJR_T = vp.Model(vp.GJR(), shocks=vp.StudentT())
LOG_MEAN = vp.Model(vp.LogGARCH(), mean=vp.Constant())
COMPONENT = runpy.run_path(str(ROOT / "examples" / "component_garch.py"))["Component"]()
FORMS = {
    "size": vp.Covariate(1),
    "square": vp.Covariate(1, form="variance"),
    "signed": vp.Covariate([1, 2], form="squared"),
}
COVARIATES = pd.DataFrame(
    {"size": ALL["CHF"].abs(), "square": ALL["JPY"] ** 2 + 0.01, "signed": ALL["USD"]}
)

one("gjr", vp.GJR(), "JPY", zero="alpha_pos", linear=SYMMETRY)
one("gjr_backcast", vp.GJR(), "GBP", zero="alpha_neg", start="backcast", cov="sandwich")
one("gjr_start_and_skip", vp.GJR(), "GBP", zero="alpha_neg", start=0.4, skip=10, cov="iid")
one("gjr_fixed", vp.GJR(), "JPY", zero="alpha_pos", linear=SYMMETRY, fixed={"beta": 0.9})
one("gjr_student_covariate", GJR_T, "GBP", SQUARES, zero="USD", linear=SYMMETRY)
one("garch_on_a_bound", vp.GARCH(arch=2), "CHF", zero="alpha[2]", linear="beta = 0.95")
one(
    "tarch_covariate_forms",
    vp.Model(vp.TARCH(), covariates=FORMS),
    "GBP",
    COVARIATES,
    zero=["square", "signed"],
    linear=SYMMETRY,
)
one("aparch", vp.APARCH(), "JPY", zero="alpha_pos", linear="power = 2")
one("egarch_constraint_binds", vp.EGARCH(invertible=True), "JPY", linear="beta = 0.98")
one("egarch_free", vp.EGARCH(invertible=False), "JPY", zero="gamma", linear="beta = 0.98")
one("log_garch", vp.LogGARCH(), "JPY", zero="alpha_pos", linear=SYMMETRY)
one(
    "log_garch_covariate",
    vp.Model(vp.LogGARCH(symmetric=True), covariates={"square": FORMS["square"]}),
    "GBP",
    COVARIATES,
    zero="square",
)
one("ewma", vp.EWMA(decay=None), "USD", linear="decay = 0.94")
one("ewma_given", vp.EWMA(), "USD")
one("rolling_window", vp.RollingWindow(20), "USD")
one("two_states", COMPONENT, "JPY", zero="phi", linear="rho = 0.99")
one(
    "arma_skew_t",
    vp.Model(vp.GARCH(), mean=vp.ARMA(ar=1, ma=1), shocks=vp.SkewT()),
    "JPY",
    zero=["mu", "skew"],
    linear="nu = 8",
)
one(
    "in_mean_ged",
    vp.Model(vp.GARCH(), mean=vp.Constant(in_mean="volatility"), shocks=vp.GED()),
    "JPY",
    zero="premium",
    linear="nu = 2",
)
one(
    "regressors",
    vp.Model(vp.GARCH(), covariates=[], mean=vp.Constant(regressors=["USD"])),
    "GBP",
    ALL[["USD"]],
    zero="coef",
    linear="mu = 0",
)
MOVES = ALL["JPY"][ALL["JPY"] != 0]
EVENTS = pd.DataFrame({"duration": MOVES**2, "direction": np.sign(MOVES)})
one("log_acd", vp.LogACD(), None, zero="alpha_pos", linear=SYMMETRY, data=EVENTS)
one("figarch", vp.FIGARCH(), "JPY", linear="d = 0.5")
one("realized_garch", vp.RealizedGARCH("rv"), "JPY", kinds.RV[["rv"]], linear="phi = 1")
one("har", vp.HAR("rv"), "JPY", kinds.RV[["rv"]], linear="scale = 1")
one("log_har", vp.HAR("rv", log=True), "JPY", kinds.RV[["rv"]], linear="scale = 1")
one("recursion", kinds.RECURSION, "JPY", kinds.RV[["log_rv"]], zero="tau1", linear="phi = 1")


@case
def garch():
    fit, entries = univariate(vp.GARCH(), "USD", linear="alpha + beta = 1")
    return {
        **entries,
        "seeded_bootstrap/portmanteau": lambda: fit().portmanteau(3, bootstrap=19, seed=3),
        "seeded_bootstrap/test_linear": lambda: outcome(
            fit().test_linear("beta = 0.97", bootstrap=19, seed=3)
        ),
    }


@case
def regimes():
    fit, entries = univariate(vp.MarkovSwitching(vp.GARCH()), "JPY")
    return {
        **entries,
        "regimes": lambda: thin(fit().regimes()),
        "matrix": lambda: fit().transition_matrix(),
    }


@case
def gjr_bootstrap():
    fit = cache(lambda: vp.fit(vp.GJR(), KNOWN["USD"]))
    options = {"bootstrap": 19, "seed": 3}
    return {
        "seeded_test_zero": lambda: outcome(fit().test_zero("alpha_pos", **options)),
        "seeded_diagnostics": lambda: released(fit().diagnostics(**options)),
    }


@case
def log_garch_mean():
    """The covariances between `mu` and the rest are apart from the others, as cov_mu_by_rest."""
    fit, entries = univariate(LOG_MEAN, "JPY", zero="alpha_pos", linear=SYMMETRY)

    def across(kind):
        return covariance(fit().cov(kind), lambda *pair: "mu" in pair)["correlations"]

    for kind in KINDS:
        entries[f"cov/{kind}"] = lambda k=kind: covariance(fit().cov(k), lambda *p: "mu" not in p)
        entries[f"cov_mu_by_rest/{kind}/correlations"] = partial(across, kind)
    for name in ("delta_method", "seeded_limit_law/default"):  # These read the whole matrix.
        entries[f"cov_mu_by_rest/{name}"] = entries.pop(name)
    return entries


def joint_inference(fit, zero):
    return {
        **members(fit, "estimator", "correlation"),
        **estimates(fit, zero),
        "portmanteau": lambda: fit().portmanteau(6)[["statistic", "pvalue"]].iloc[[0, -1]],
        "test_constant_correlation": lambda: outcome(fit().test_constant_correlation(5)),
    }


def several(name, model, zero, x=None, *, columns=PAIR, y=None, blocks=(), **options):
    def entries():
        returns = KNOWN[columns] if y is None else y
        fit = cache(lambda: vp.fit(model, returns, None if x is None else x[:2000], **options))
        rule = None if x is None else "mean"
        return {
            **paths(fit),
            **joint_inference(fit, zero),
            **{f"matrix/{block}": lambda b=block: fit().matrix(b) for block in blocks},
            **joint_forecasts(fit, rule),
            **updates(fit, LATER[columns], x, rule),
            "seeded_simulate": partial(simulated, fit, x),
        }

    CASES[name] = entries


BLOCKS = ("alpha", "beta")
RATES = vp.datasets.ecb_rates()[:2001]
HOLIDAYS = {
    "USD": vp.log_returns(RATES["USD"]),
    "JPY": vp.log_returns(RATES["JPY"].drop(RATES.index[[10, 500]])),
}
MIXED = {
    "USD": vp.Model(vp.GARCH(), covariates=[], mean=vp.Constant(regressors=["GBP"])),
    "JPY": vp.Model(vp.GJR(), covariates=["square"], shocks=vp.StudentT()),
}

several("ccc_joint", vp.CCC(), "JPY->USD", blocks=BLOCKS)
several(
    "ccc_two_step",
    vp.CCC(),
    "*->GBP",
    columns=[*PAIR, "GBP"],
    blocks=BLOCKS,
    estimator="two-step",
)
several("ccc_asymmetric", vp.CCC(asymmetric=True), "spillovers", blocks=["alpha_neg"])
several("ccc_full_b", vp.CCC(full_b=True), "USD->JPY", blocks=BLOCKS)
several("ccc_diagonal", vp.CCC(diagonal=True), "rho", blocks=BLOCKS)
several("ccc_diagonal_joint", vp.CCC(diagonal=True), "rho", blocks=BLOCKS, estimator="joint")
several(
    "ccc_mixed",
    vp.CCC(diagonal=MIXED, copula="implied"),
    "rho",
    pd.DataFrame({"GBP": ALL["GBP"], "square": ALL["CHF"] ** 2}),
)
several("ccc_log_garch_mean", vp.CCC(diagonal=LOG_MEAN), "rho")
several("ccc_common_dates", vp.CCC(diagonal=True), "rho", y=HOLIDAYS, common_dates=True)

THREE = [*PAIR, "GBP"]
STUDENT_DCC = vp.DCC(vp.GJR(), asymmetric=True, shocks=vp.StudentT())

several("dcc", vp.DCC(), None, columns=THREE)
several("dcc_student", STUDENT_DCC, "dcc_g", columns=THREE)
several("dcc_composite", vp.DCC(corrected=True), None, columns=THREE, estimator="composite")
several("bekk", vp.BEKK(), None, columns=THREE)

SAVED = ALL[PAIR]["2008":"2009"]
SAVED = SAVED.set_axis(SAVED.index.as_unit("s")).tz_localize("Europe/Berlin")


def load(name, own=None):
    folder = "format_2" if name.removeprefix("updated_") in kinds.TREES else "format_1"
    return vp.load(ROOT / "tests" / "saving" / folder / f"{name}.volpm", family=own)


def saved_path(name, first, x):
    result = cache(partial(load, name))
    rule = None if x is None else "mean"
    refit = cache(lambda: result().refit())
    entries = {
        **paths(result),
        **forecasts(result, rule, ("simulation", "bootstrap")),
        **updates(result, SAVED["USD"][first : first + 20], x, rule),
        **under("refit", members(refit, "params", "std_errors", "loglik")),
    }
    if name == "fit":
        entries |= inference(result, "JPY", SYMMETRY)
    return entries


def saved_joint(name):
    fit = cache(partial(load, name))
    return {
        **paths(fit),
        **joint_inference(fit, "JPY->USD"),
        "matrix/alpha": lambda: fit().matrix("alpha"),
        **joint_forecasts(fit),
        **updates(fit, SAVED[300:320], None, None),
    }


def saved_posterior(name):
    posterior = cache(partial(load, name))
    entries = {
        **members(posterior, "params", "nobs"),
        "table": lambda: posterior().table()["mean"],
        "draws": lambda: posterior().draws.to_numpy()[[0, -1]],
        "volatility": lambda: thin(posterior().volatility()),
    }
    if name == "posterior":
        return entries | forecasts(posterior, None, ("simulation", "bootstrap"))
    return entries | members(posterior, "correlation") | joint_forecasts(posterior)


def saved_kind(name):
    """What the file holds, and one step on from it. None of it needs a search or a draw."""
    kind = kinds.KINDS[name]
    result, future = cache(partial(load, name, kind.own)), kind.x if name == "regression" else None
    entries = {**members(result, "params", "nobs"), "model": lambda: result().model.label}
    if name.startswith("posterior"):
        return entries | {
            "draws": lambda: result().draws.to_numpy()[[0, -1]],
            "volatility": lambda: result().volatility().to_numpy()[[0, 1, -1]],
        }
    if not name.startswith(("filtered", "updated")):
        entries |= members(result, "std_errors", "converged", "estimator", "aic")
    if name == "garch_midas_alone":  # The score of its w is rounding noise, which moves the rest.
        del entries["std_errors"]
    return entries | {
        **members(result, "loglik"),
        "returns": lambda: thin(result().returns),
        "volatility": lambda: thin(result().volatility),
        "update/loglik": lambda: result().update(kind.following(), kind.x).loglik,
        "forecast": lambda: result().forecast(1, x=future).variance.to_numpy(),
    }


CASES |= {f"saved_{name}": partial(saved_kind, name) for name in kinds.KINDS}
CASES["saved_fit"] = partial(saved_path, "fit", 300, SAVED[["JPY"]])
CASES["saved_updated"] = partial(saved_path, "updated", 320, SAVED[["JPY"]])
CASES["saved_filtered"] = partial(saved_path, "filtered", 300, None)
CASES["saved_joint"] = partial(saved_joint, "joint")
CASES["saved_two_step"] = partial(saved_joint, "two-step")
CASES["saved_posterior"] = partial(saved_posterior, "posterior")
CASES["saved_joint_posterior"] = partial(saved_posterior, "joint_posterior")


def small_backtest():
    return vp.backtest(vp.GJR(), KNOWN["JPY"][:1560], window=1500, refit_every=20, tails="law")


@case
def defaults():
    """The corrected defaults. The other cases hold the earlier answers, under their options."""
    fit = cache(lambda: vp.fit(vp.TARCH(), KNOWN["JPY"]))
    ahead = cache(lambda: fit().forecast(3, paths=500, seed=3))
    growing = cache(partial(vp.fit, vp.GARCH(), KNOWN["USD"] * np.exp(np.arange(2000) / 400)))
    test = cache(partial(vp.backtest, vp.GJR(), KNOWN["JPY"][:1560], window=1500, refit_every=20))
    return {
        "std_errors": lambda: fit().std_errors,
        "conf_int": lambda: fit().conf_int(0.9).reset_index(drop=True),
        "diagnostics": lambda: fit().diagnostics().loc[["break", "outlier"], ["statistic"]],
        "forecast/variance": lambda: ahead().variance,
        **under("forecast", risk(ahead)),
        "backtest/value_at_risk": lambda: thin(test().value_at_risk(0.01)),
        **under("growing", members(growing, "params", "std_errors", "loglik")),
    }


def small_panel():
    return vp.fit_many(vp.GJR(), KNOWN[["JPY", "GBP", "CHF"]])


@case
def backtest():
    made = cache(small_backtest)
    return {
        "forecasts": lambda: thin(made().forecasts),
        "refits": lambda: made().params,
        "errors": lambda: len(made().errors),
        "value_at_risk": lambda: thin(made().value_at_risk(0.01)),
        "expected_shortfall": lambda: thin(made().expected_shortfall(0.01)),
    }


@case
def fit_many():
    made = cache(small_panel)
    return {**members(made, "params", "std_errors", "table"), "errors": lambda: len(made().errors)}


@case
def readme_qml():
    fit = cache(lambda: vp.fit(GJR_T, ALL["GBP"], SQUARES))
    return {
        **members(fit, "params", "std_errors", "pvalues", "loglik", "aic", "nobs"),
        "test_zero": lambda: outcome(fit().test_zero("USD")),
        "portmanteau": lambda: fit().portmanteau(12),
        "seeded_value_at_risk": lambda: fit().forecast(10, x="mean").value_at_risk(0.01),
    }


@case
def readme_pymc():
    @cache
    def fit():
        import pymc as pm

        y = ALL["GBP"]
        with pm.Model() as regression:
            mean = pm.Normal("slope") * ALL["USD"].to_numpy()
            vp.Process("GBP", vp.GJR(), vp.priors(vp.GJR(), y), mean=mean, observed=y)
        return vp.fit_pymc(regression)

    return members(fit, "params", "std_errors", "loglik", "nobs", "converged")


def command(*arguments):
    @cache
    def printed():
        from volpm.cli import main

        line, output = ["volpm", "fit", *arguments, "--json"], io.StringIO()
        with (
            patch.object(sys, "argv", line),
            redirect_stdout(output),
            redirect_stderr(io.StringIO()),
            suppress(SystemExit),
        ):
            main()
        return json.loads(output.getvalue())

    def by_label(key):
        return pd.Series(printed()[key], dtype=float)

    keys = ("loglik", "aic", "bic", "nobs", "converged", "cov")
    return {
        "keys": lambda: {key: type(value).__name__ for key, value in printed().items()},
        **{key: partial(by_label, key) for key in ("params", "std_errors", "pvalues")},
        **{key: lambda key=key: printed()[key] for key in keys},
    }


CASES["command_fit"] = command
CASES["command_ccc"] = partial(command, "--model", "ccc", "--column", "USD", "--column", "JPY")


def signature(function):
    """The parameters as Python writes them, without annotations."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "cls")]
    return str(inspect.Signature(bare)).replace("<factory>", "...")


def public(thing, among=None):
    """Each public member, with its signature if it is a method. No property is evaluated."""
    found = {}
    for name in dir(thing):
        if not name.startswith("_") and (among is None or name in among):
            member = inspect.getattr_static(thing, name, None)
            method = inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)
            found[name] = signature(getattr(thing, name)) if method else "present"
    return found


#: The members of families and shock laws that the manual names. Their others are internal.
OF_A_FAMILY = {
    *("parameters", "news", "step", "variance", "state_at", "initial_values", "constraints"),
    *("notes", "signed_covariates", "smooth_in_mean"),
}
OF_A_LAW = {"density", "cdf", "quantile", "sample", "partial_moments"}


def exported(name):
    thing = getattr(vp, name)
    if inspect.ismodule(thing):
        own = [n for n, f in vars(thing).items() if getattr(f, "__module__", "") == thing.__name__]
        names = getattr(thing, "__all__", [n for n in own if not n.startswith("_")])
        return {n: signature(getattr(thing, n)) for n in names}
    if not inspect.isclass(thing):
        return signature(thing)
    if issubclass(thing, Exception):
        bases = (ValueError, UserWarning, vp.VolpmError)
        return {base.__name__: "a base" for base in bases if issubclass(thing, base)}
    # Users get these or subclass them, and the reference lists every member.
    if name in ("Fit", "Filtered", "Forecast", "Posterior", "Family", "Recursion", "ShockLaw"):
        return public(thing)
    promised = set(inspect.signature(thing).parameters)
    if issubclass(thing, vp.Family):
        promised |= OF_A_FAMILY
    elif hasattr(thing, "partial_moments"):
        promised |= OF_A_LAW
    return {"call": signature(thing), **public(thing, promised)}


HOURS = pd.date_range("2024-01-01", periods=len(KNOWN), freq="h")


@case
def surface():
    """A later release may add names, members and optional parameters."""
    fit = cache(lambda: vp.fit(vp.GARCH(), KNOWN["USD"]))
    joint = cache(lambda: vp.fit(vp.CCC(), KNOWN[PAIR]))
    results = {
        "fit": fit,
        "filtered": lambda: vp.filter(vp.GARCH(), fit().params, KNOWN["USD"]),
        "updated": lambda: fit().update(LATER["USD"]),
        "joint_fit": joint,
        "joint_filtered": lambda: vp.filter(vp.CCC(), joint().params, KNOWN[PAIR]),
        "joint_updated": lambda: joint().update(LATER[PAIR]),
        "forecast": lambda: fit().forecast(2),
        "joint_forecast": lambda: joint().forecast(2),
        "portfolio_forecast": lambda: joint().forecast(2).portfolio({"USD": 1.0}),
        "posterior": partial(load, "posterior"),
        "joint_posterior": partial(load, "joint_posterior"),
        "backtest": small_backtest,
        "time_of_day": lambda: vp.time_of_day(KNOWN["USD"].set_axis(HOURS)),
        "panel": small_panel,
        "test": lambda: fit().test_linear("beta = 0.9"),
        "limit_law": lambda: fit().limit_law(draws=1000),
        "stationarity": lambda: fit().stationarity(),
        "joint_stationarity": lambda: joint().stationarity(),
    }
    return {
        "__all__": lambda: dict.fromkeys(vp.__all__, "present"),
        **{f"vp.{name}": partial(exported, name) for name in vp.__all__},
        **{f"result.{name}": lambda r=result: public(r()) for name, result in results.items()},
    }


def rounded(name, value):
    if isinstance(value, str):
        return value
    digits = 13 if name.endswith(("loglik", "aic", "bic", "params")) else 10
    if name.endswith("correlations"):
        return [round(number, 9) for number in value]
    return [float(f"{number:.{digits}g}") for number in value]


def write(names):
    record = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    for name in names:
        kept = record.setdefault(name, {})
        for key, entry in CASES[name]().items():
            if key not in kept:
                try:
                    kept[key] = {k: rounded(key + k, v) for k, v in answer(key, entry).items()}
                except vp.VolpmError as error:
                    kept[key] = None
                    print(f"{name}: {key} is refused: {error}")
    compact = partial(json.dumps, separators=(",", ":"))
    blocks = (
        f'"{name}":{{\n' + ",\n".join(f'"{k}":{compact(v)}' for k, v in kept.items()) + "\n}"
        for name, kept in record.items()
    )
    RECORD.write_text("{\n" + ",\n".join(blocks) + "\n}\n")


if __name__ == "__main__":
    write(sys.argv[1:] or CASES)
