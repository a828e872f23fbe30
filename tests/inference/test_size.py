"""A true hypothesis is rejected about one time in twenty."""

import math
from functools import cache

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
@pytest.mark.long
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
MISSED = {
    "case B": ["wald, one", "lr, two", "linear restriction", "stability"],
    "case D": ["linear restriction"],
    "t(7), QML": ["portmanteau, 12"],
    "t(7), ML": ["portmanteau, 12"],
}
miss = pytest.mark.xfail(strict=True, reason="A known miss, which docs/accuracy.md reports.")


@cache
def rates_of(name):
    rates, failed = size(DESIGNS[name], 2000)
    print(name, rates.to_dict())
    assert failed <= 10
    return ours(rates)


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_size(name):
    assert rates_of(name).drop(MISSED.get(name, [])).between(0.03, 0.07).all()


@pytest.mark.slow
@miss
@pytest.mark.parametrize(
    ("name", "test"), [(n, test) for n, tests in MISSED.items() for test in tests]
)
def test_size_where_it_is_missed(name, test):
    assert 0.03 <= rates_of(name)[test] <= 0.07


@pytest.mark.slow
@pytest.mark.parametrize("name", MISSED)
def test_size_in_a_longer_sample(name):
    longer = size(DESIGNS[name], 2000, LONGER[name], slow_to_settle)[0]
    print(name, LONGER[name], longer.to_dict())
    assert longer.between(0.03, 0.07).all(), longer


def rates_at_memory(d):
    rates, failed = han_kristensen(d, 2000)
    print(d, rates.to_dict())
    assert failed <= 10
    return rates


@pytest.mark.slow
@pytest.mark.parametrize("d", [0, 0.3, 0.7, 1])
def test_size_with_a_persistent_covariate(d):
    assert rates_at_memory(d).between(0.03, 0.07).all()
