"""No interval misses, and no test rejects, over 8% of the time in silence; and notes are rare on
sound fits. `.ci/run` runs these, but for the dearest, which are `slow`.
"""

import pytest

from tests.inference.coverage_study import (
    CLEAN,
    DESIGNS,
    HARD,
    METHODS,
    SIZES,
    TESTS,
    in_words,
    rates,
)

pytestmark = pytest.mark.coverage

#: The most at a nominal 5%, and at a nominal 10%.
LIMIT, RISK_LIMIT = 0.08, 0.14
DEAR = (
    "supremum, alpha",
    "supremum, ar",
    "backtest, rolling",
    "near a bound",
    "5%, t(6)",
    "EGARCH",
    "log-GARCH",
    "high start",
    "t(5)",
    "cusp",
    ", estimated",
)
miss = pytest.mark.xfail(strict=True, reason="A known miss, which docs/accuracy.md reports.")


def cases(names, *missed):
    return [
        pytest.param(
            name,
            n,
            marks=[pytest.mark.slow] * any(word in name for word in DEAR)
            + [miss] * ((name, n) in missed),
        )
        for name in names
        for n in SIZES
    ]


@pytest.mark.parametrize(("name", "n"), cases(DESIGNS))
def test_silent_misses(name, n):
    print(in_words(name, n))
    assert rates(name, n)["silent"].max() <= LIMIT


@pytest.mark.parametrize(
    ("name", "n"),
    cases(
        CLEAN,
        ("GARCH, t(8) shocks", 500),
        ("Student likelihood", 500),
        *(("EGARCH at the dollar's", n) for n in SIZES),
    ),
)
def test_false_alarms(name, n):
    assert rates(name, n)["noted", "any"] < LIMIT


@pytest.mark.parametrize(
    ("name", "n"),
    cases(
        [name for name, design in (HARD | METHODS).items() if design.cure],
        *((name, 500) for name in ("low start", "high start", "t(3) shocks", "estimated power")),
        ("GED with a cusp", 2000),  # too wide
    ),
)
def test_cures(name, n):
    cured = rates(name, n)["cured"]
    assert 0.02 < cured.max() <= LIMIT


@pytest.mark.parametrize(("name", "n"), cases(name for name in TESTS if "risk" not in name))
def test_sizes(name, n):
    print(in_words(name, n))
    found = rates(name, n).drop("as given", errors="ignore")
    if (name, n) == ("stationarity", 500):  # It is not silent: the test has a note.
        found = found.drop("nonstationary")
    assert found.between(0.015, LIMIT).all()


@pytest.mark.parametrize(("name", "n"), cases(name for name in TESTS if "risk" in name))
def test_risk_intervals(name, n):
    print(in_words(name, n))
    found = rates(name, n)
    assert found["value_at_risk"] > 0.06
    assert found.drop("noted").max() <= RISK_LIMIT or found["noted"] > 0.9
