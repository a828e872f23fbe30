"""The error in a mean that is fitted first reaches the stage after it."""

import numpy as np
import pytest

import volpm as vp

MODEL = vp.Model(vp.LogGARCH(), mean=vp.Constant())
TRUTH = {"mu": 0.1, "omega": 0.05, "alpha_pos": 0.02, "alpha_neg": 0.06, "beta": 0.93}


def skewed(generator, size):
    return vp.SkewT().sample(size, seed=generator, nu=12, skew=-0.15)


def reported(fit):
    covariance, errors = fit.cov()["mu"], fit.std_errors
    correlations = (covariance / errors / errors["mu"]).add_prefix("correlation ")
    return {**fit.params, **errors.add_prefix("error "), **correlations}


@pytest.mark.parametrize("count", [200, pytest.param(2000, marks=pytest.mark.slow)])
def test_estimates_spread_and_correlate_as_reported(count):
    options = {"statistic": reported, "simulate_options": {"shocks": skewed}, "seed": 0}
    table = vp.monte_carlo(MODEL, TRUTH, 4000, replications=count, **options).table
    labels, truth = list(MODEL.labels), MODEL.layout.vector(TRUTH)
    errors, actual = table.filter(like="error").to_numpy(), table[labels].corr()["mu"]
    misses = ((table[labels] - truth).abs() > 1.96 * errors).mean()
    spread = table[labels].std() / errors.mean(axis=0)
    stated = table.filter(like="correlation").mean().to_numpy()
    print("misses", misses.to_dict(), "spread", spread.to_dict(), actual.to_numpy(), stated)
    # Were the mean taken as known, alpha_pos would spread 1.5 times its standard error. The
    # intervals of the alphas still miss more than 5%: docs/accuracy.md gives the rates.
    assert (abs(spread - 1) < 0.2).all()
    assert actual["alpha_pos[1]"] < -0.4
    assert (abs(stated - actual) < 3.5 / np.sqrt(count)).all()
