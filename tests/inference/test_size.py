"""A true hypothesis is rejected about one time in twenty."""

import math

import pytest

from tests.inference.size_study import (
    DESIGNS,
    LONGER,
    han_kristensen,
    missing_lag,
    power,
    size,
    slow_to_settle,
)


def ours(rates):
    return rates[[name for name in rates.index if not name.startswith("naive")]]


@pytest.mark.parametrize("name", ["case D", "alpha_pos = 0", "log-GARCH"])
def test_size_roughly(name):
    count = 100
    rates, failed = size(DESIGNS[name], count)
    assert not failed
    assert ours(rates).max() < 0.05 + 4 * math.sqrt(0.05 * 0.95 / count), rates
    assert 0.02 < ours(rates).mean() < 0.08, rates


def test_power():
    assert ours(power(DESIGNS["case B"], 25)[0]).min() > 0.5
    assert missing_lag(25)[0]["portmanteau, 3"] > 0.5


#: At 4,000 returns these reject more than 7% of the time. They must settle in a longer sample.
TOO_SHORT = {
    "case B": ["wald, one", "lr, two", "linear restriction", "stability"],
    "case D": ["linear restriction"],
    "t(7), QML": ["portmanteau, 12"],
    "t(7), ML": ["portmanteau, 12"],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_size(name):
    (rates, failed), late = size(DESIGNS[name], 2000), TOO_SHORT.get(name, [])
    print(name, rates.to_dict())
    assert failed <= 10
    assert ours(rates).drop(late).between(0.03, 0.07).all(), rates
    if late:
        assert rates[late].between(0.03, 0.1).all(), rates
        longer = size(DESIGNS[name], 2000, LONGER[name], slow_to_settle)[0]
        print(name, LONGER[name], longer.to_dict())
        assert longer.between(0.03, 0.07).all(), longer


@pytest.mark.slow
@pytest.mark.parametrize("d", [0, 0.3, 0.7, 1])
def test_size_with_a_persistent_covariate(d):
    rates, failed = han_kristensen(d, 2000)
    assert failed <= 10
    assert rates.drop("omega").between(0.03, 0.07).all(), rates
    # Under a unit root omega is estimated poorly and often on its bound: its test is conservative.
    assert (0.02 if d == 1 else 0.03) <= rates["omega"] <= 0.07, rates
