"""Long checks of the sampler. With -s they print what they measure."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import volpm as vp

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::volpm.VolpmWarning")]

PERIODS, REPLICATIONS, RANKS, THINNING = 300, 200, 40, 5


def gjr_x(p, z, x):
    omega, up, down, beta, pi = p
    variance, y = 1.0, []
    for shock, value in zip(z, x, strict=True):
        y.append(np.sqrt(variance) * shock)
        variance = omega + (up if shock > 0 else down) * y[-1] ** 2 + beta * variance + pi * value
    return np.array(y)


def egarch(p, z, _):
    omega, gamma, alpha, beta = p
    log_variance, y = 0.0, []
    for shock in z:
        y.append(np.exp(log_variance / 2) * shock)
        log_variance = omega + gamma * shock + alpha * abs(shock) + beta * log_variance
    y = np.array(y)
    # Discarding the pairs that break a constraint leaves the constrained posterior as their law.
    slope = (gamma * y + alpha * abs(y)) * np.exp(-omega / (2 * (1 - beta))) / 2
    invertible = np.log(np.maximum(abs(beta), abs(slope - beta))).mean() < 0
    return y if alpha >= abs(gamma) and invertible else None


DESIGNS = {
    "gjr-x": (
        vp.GJR(),
        gjr_x,
        {
            "omega": pm.Gamma.dist(4, 40),
            "alpha_pos": pm.HalfNormal.dist(0.05),
            "alpha_neg": pm.Beta.dist(3, 17),
            "beta": pm.Beta.dist(14, 6),
            "pi": pm.HalfNormal.dist(0.1),
        },
    ),
    "egarch": (
        vp.EGARCH(invertible=True),
        egarch,
        {
            "omega": pm.Normal.dist(-0.15, 0.05),
            "gamma": pm.Normal.dist(-0.1, 0.1),
            "alpha": pm.Normal.dist(0.2, 0.1),
            "beta": pm.Beta.dist(18, 2),
        },
    ),
}


@pytest.mark.parametrize("sampler", ["nutpie", "importance"])
@pytest.mark.parametrize("name", DESIGNS)
def test_simulation_based_calibration(name, sampler):
    """The truth's rank among the draws is uniform (Talts and others, 2018)."""
    family, simulate, priors = DESIGNS[name]
    generator, ranks = np.random.default_rng(1), []
    for truth in np.transpose(pm.draw(list(priors.values()), 10 * REPLICATIONS, random_seed=1)):
        x = generator.gamma(2, 0.5, PERIODS)
        if (y := simulate(truth, generator.standard_normal(PERIODS), x)) is None:
            continue
        posterior = vp.sample(
            family,
            y,
            x if "pi" in priors else None,
            priors=priors,
            start=1.0,
            draws=(RANKS - 1) * THINNING,
            tune=200,
            chains=1,
            sampler=sampler,
            random_seed=generator,
            progressbar=False,
        )
        ranks.append((posterior.draws.to_numpy()[::THINNING] < truth).sum(axis=0))
        if len(ranks) == REPLICATIONS:
            break
    assert len(ranks) == REPLICATIONS
    counts = [np.bincount(column // 5, minlength=RANKS // 5) for column in np.transpose(ranks)]
    pvalues = stats.chisquare(counts, axis=1).pvalue
    print(name, sampler, pvalues.round(3))
    assert pvalues.min() > 0.01 / len(priors)


@pytest.mark.parametrize("unit", [1, 0.01])
@pytest.mark.parametrize("series", ["S&P 500", "USD", "JPY", "GBP", "CHF", "CAD"])
@pytest.mark.parametrize(
    "family", [vp.GARCH(), vp.GJR(), vp.LogGARCH(), vp.EGARCH(invertible=True)], ids=repr
)
def test_default_priors_on_real_returns(family, series, unit, request):
    prices = vp.datasets.ecb_rates().get(series)
    if prices is None:
        table = request.getfixturevalue("shared") / "data" / "sp500.csv"
        prices = pd.read_csv(table, index_col=0, parse_dates=True).filter(regex="lose$").iloc[:, -1]
    posterior = vp.sample(family, vp.log_returns(prices) * unit, random_seed=1, progressbar=False)
    table, divergences = posterior.table(), int(posterior.idata.sample_stats["diverging"].sum())
    worst = f"R-hat {table['r_hat'].max():.4f}, ESS {table['ess_bulk'].min():.0f}"
    print(f"\n{family.label}, {series} x {unit}: {divergences} divergences, {worst}")
    assert divergences == 0
    assert table["r_hat"].max() < 1.01
