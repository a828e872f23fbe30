"""A true hypothesis is rejected about one time in twenty."""

import math

import pytest

from tests.inference.size_study import DESIGNS, han_kristensen, missing_lag, power, size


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


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_size(name):
    rates, failed = size(DESIGNS[name], 2000)
    assert failed <= 10
    assert ours(rates).between(0.03, 0.07).all(), rates


@pytest.mark.slow
@pytest.mark.parametrize("d", [0, 0.3, 0.7, 1])
def test_size_with_a_persistent_covariate(d):
    rates, failed = han_kristensen(d, 2000)
    assert failed <= 10
    assert rates.between(0.03, 0.07).all(), rates
