"""Today's answers against the release's. This shows that nothing moved, not that it is right.

A search stops within 3e-6 standard errors of the maximum, so two sound searches, or one under other
rounding, may end 6e-6 apart. Every tolerance follows from that. Seeds are kept, so a seeded figure
has the tolerance of an exact one.
"""

import ast
import json
import math

import numpy as np
import pytest

import volpm as vp
from tests.frozen.cases import CASES, LOG_MEAN, RECORD, answer

ANSWERS = json.loads(RECORD.read_text())

#: Estimates, in standard errors: the 6e-6, whose standard errors are the Hessian's, with room.
ESTIMATE = 1e-5
#: Paths and forecasts, relatively: one standard error moves none by as much as its own size.
PATH = 1e-5
#: Covariances in correlation units, and what is built on them: one standard error can move them by
#: a few times their size, since they divide by 1 - beta.
INFERENCE = 5e-5
#: The log-likelihood, absolutely. At a maximum it moves by 1e-11, but a binding constraint or a
#: first step leaves it a slope, of up to a few units for each standard error.
LOGLIK = 2e-5
#: A saved file involves no search, so only rounding, through a matrix inverse, and the record's ten
#: digits are left. The other tolerances shrink by this factor.
SAVED = 1e-3

INFERRED = {"std_errors", "std_error", "deviations", "spread", "delta_method", "half_life"}


def scale(name, expected, errors):
    """The tolerance, and the unit that it is in."""
    words = {word.removeprefix("seeded_") for word in name.split("/")}
    size = np.abs(expected)
    if words & {"loglik", "aic", "bic"}:
        return LOGLIK, 1.0 if "loglik" in words else 2.0
    if words & {"params", "conf_int"} and errors is not None:
        # A fixed parameter has no error, and an estimate on its bound is exactly zero.
        unit = np.where(np.isfinite(errors) & (size > 0), errors, 1e-3 * size)
        return ESTIMATE if "params" in words else ESTIMATE + 2 * INFERENCE, unit
    if words & {"pvalue", "pvalues"}:
        # The logarithm of a p-value moves as its statistic does.
        return INFERENCE, size * (1 - np.log(np.maximum(size, 1e-300))) + 1e-290
    if "statistic" in words:
        return INFERENCE, 1 + size
    if "correlations" in words:
        return INFERENCE, 1.0
    if words & INFERRED:
        return INFERENCE, size
    if words & {"mean", "autocorrelation", "lyapunov", "matrix", "refits", "params", "returns"}:
        # These may lie near zero, and their standard errors are below 0.1.
        return PATH, np.maximum(size, 0.1)
    return PATH, size


def difference(name, expected, found, errors, shrink):
    """Why two figures differ, or None."""
    if isinstance(expected, str) or isinstance(found, str):
        return None if found == expected else f"was {expected!r}, is {found!r}"
    expected, found = np.array(expected), np.array(found)
    if expected.shape != found.shape:
        return f"had {expected.size} numbers, has {found.size}"
    tolerance, unit = scale(name, expected, errors)
    same = (expected == found) | (np.isnan(expected) & np.isnan(found))
    with np.errstate(all="ignore"):
        gaps = np.where(same, 0, np.nan_to_num(np.abs(found - expected) / unit, nan=math.inf))
        if np.all(gaps <= tolerance * shrink):
            return None
        at = gaps.argmax()
        relative = abs(found[at] / expected[at] - 1)
    return (
        f"{np.sum(gaps > tolerance * shrink)} of {gaps.size} differ; [{at}] was "
        f"{expected[at]:.10g}, is {found[at]:.10g}: relative gap {relative:.1e}, "
        f"{gaps[at] / (tolerance * shrink):.3g} times the tolerance"
    )


def parameters(signature):
    """The positional names in order, each keyword's default, and the starred parameters."""
    found = ast.parse(f"def f{signature}: pass").body[0].args
    positional = [a.arg for a in found.posonlyargs + found.args]
    defaults = [None] * (len(positional) - len(found.defaults)) + found.defaults + found.kw_defaults
    names = positional + [a.arg for a in found.kwonlyargs]
    written = {name: d and ast.unparse(d) for name, d in zip(names, defaults, strict=True)}
    return positional, written, (bool(found.vararg), bool(found.kwarg), not found.posonlyargs)


#: Defaults that have been corrected, each with a step in the changelog.
CORRECTED = {
    "shocks=Normal(), shrink": "shocks=None, shrink",
    "cov='sandwich')": "cov=None)",
    "start='sample'": "start='auto'",
    "method='wald', bootstrap": "method=None, bootstrap",
}


def narrowing(expected, found):
    """Why a call that worked could fail or mean something else, or None."""
    if found == expected:
        return None
    for old, new in CORRECTED.items():
        expected = expected.replace(old, new) if new in found else expected
    if expected.startswith("(") and found.startswith("("):
        (order, old, stars), (new_order, new, new_stars) = parameters(expected), parameters(found)
        if (
            new_order[: len(order)] == order
            and old.keys() <= new.keys()
            # "..." is a default that a factory makes, and any default may stand for it.
            and all(d in (None, new[name]) or (d == "..." and new[name]) for name, d in old.items())
            and all(default for name, default in new.items() if name not in old)
            and all(has >= had for had, has in zip(stars, new_stars, strict=True))
        ):
            return None
    return f"was {expected}, is {found}"


def standard_errors(record, name):
    """Those recorded for the estimates in this figure."""
    entry, _, column = name.partition("params")
    if name.startswith("conf_int"):
        entry = column = ""
    errors = (record.get(f"{entry}std_errors") or record.get("std_errors") or {}).get(column)
    return np.array(errors) if isinstance(errors, list) else None


def differences(case):
    record, entries = ANSWERS[case], CASES[case]()
    for key, figures in record.items():
        if figures is None:
            continue
        try:
            found = answer(key, entries[key])
        except Exception as error:
            yield f"{key}: raised {error!r}"
            continue
        searches = key.startswith(("refit", "test_zero/lr", "test_zero/score"))
        shrink = SAVED if case.startswith("saved") and not searches else 1
        for part, expected in figures.items():
            name = key + part
            if part not in found:
                why = "is missing"
            elif case == "surface":
                why = narrowing(expected, found[part])
            else:
                why = difference(name, expected, found[part], standard_errors(record, name), shrink)
            if why:
                yield f"{name}: {why}"
    if case != "surface":
        yield from (f"{key}: is not in the record" for key in entries if key not in record)


#: Its tests of a parameter that is not identified are bootstrapped.
LONG = {"two_states": pytest.mark.long}


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=LONG.get(case, ())) for case in {**ANSWERS, **CASES}]
)
def test_the_answers_of_the_release(case):
    if found := list(differences(case)):
        pytest.fail("\n".join([f"{len(found)} in {case}:", *found]), pytrace=False)


@pytest.mark.parametrize("kind", ["robust", "semistrong", "iid", "sandwich", "hac"])
def test_log_garch_with_a_mean_has_alone_the_covariance_that_it_has_inside_ccc(kind):
    y = vp.log_returns(vp.datasets.ecb_rates()[["JPY", "USD"]])[:2000]
    alone = vp.fit(LOG_MEAN, y["JPY"]).cov(kind)
    inside = vp.fit(vp.CCC(diagonal=LOG_MEAN), y).cov(kind).iloc[:5, :5]
    assert alone.loc["mu"].all()
    np.testing.assert_allclose(alone, inside, rtol=1e-9)


@pytest.mark.parametrize(
    ("today", "kept"),
    [
        ("(y, x=None, z=1, *, seed=0, cov=None)", True),
        ("(y=None, x=None, seed=0)", True),
        ("(y, z=1, x=None, *, seed=0)", False),
        ("(y, *, x=None, seed=0)", False),
        ("(y, x=None, *, seed=1)", False),
        ("(y, x=None, *, seed=0, cov)", False),
        ("(y, x=None)", False),
        ("present", False),
    ],
)
def test_a_signature_may_only_widen(today, kept):
    assert (narrowing("(y, x=None, *, seed=0)", today) is None) == kept
