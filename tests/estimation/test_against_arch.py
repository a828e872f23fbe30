"""Where arch has the same model, the likelihoods are equal and our maximum is no lower."""

import warnings
from functools import cache

import arch.data.nasdaq
import arch.data.sp500
import numpy as np
import pytest
from arch import univariate as peer

import volpm as vp
from tests.oracles import garch_sample

FAMILIES = {
    "GARCH": (vp.GARCH(), lambda: peer.GARCH()),
    "GJR": (vp.GJR(), lambda: peer.GARCH(o=1)),
    "TARCH": (vp.TARCH(), lambda: peer.GARCH(o=1, power=1.0)),
    "APARCH": (vp.APARCH(), lambda: peer.APARCH(o=1)),
    "EGARCH": (vp.EGARCH(invertible=False), lambda: peer.EGARCH(o=1)),
    "EWMA": (vp.EWMA(None), lambda: peer.EWMAVariance(None)),
}
MEANS = {
    "zero": (vp.Zero(), peer.ZeroMean),
    "constant": (vp.Constant(), peer.ConstantMean),
    "ar": (vp.ARMA(ar=2), lambda y, **parts: peer.ARX(y, lags=2, **parts)),
    "in-mean": (vp.Constant(in_mean="volatility"), peer.ARCHInMean),
}
LAWS = {
    "Normal": peer.Normal,
    "StudentT": peer.StudentsT,
    "SkewT": peer.SkewStudent,
    "GED": peer.GeneralizedError,
}


@cache
def real_series():
    indices = [
        vp.log_returns(data.load()["Adj Close"]) for data in (arch.data.sp500, arch.data.nasdaq)
    ]
    rates = [column for _, column in vp.log_returns(vp.datasets.ecb_rates()).items()]
    return [series.to_numpy() for series in indices + rates]


def both(family, mean, law, y):
    (ours, theirs), (our_mean, their_mean) = FAMILIES[family], MEANS[mean]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = their_mean(y, volatility=theirs(), distribution=LAWS[law](), rescale=False).fit(
            disp="off", show_warning=False
        )
    return vp.Model(ours, mean=our_mean, shocks=getattr(vp, law)()), result


def translate(family, model, theirs):
    """arch's estimates under our labels; both list the mean, the volatility and the law in turn."""
    values, first = theirs.to_numpy().copy(), len(model.labels) - len(theirs)
    if family != "EWMA":
        first = model.labels.index("omega")
        omega, alpha, gamma = values[first : first + 3]
    if family in ("GJR", "TARCH"):
        values[first + 2] = alpha + gamma
    elif family == "APARCH":
        values[first + 1 : first + 3] = alpha * np.array([1 - gamma, 1 + gamma]) ** theirs["delta"]
    elif family == "EGARCH":
        values[first : first + 3] = omega - alpha * np.sqrt(2 / np.pi), gamma, alpha
    return dict(zip(model.labels, values, strict=True))


@pytest.mark.parametrize(
    ("family", "mean", "law"),
    [
        ("GARCH", "in-mean", "Normal"),
        ("GJR", "ar", "StudentT"),
        ("TARCH", "constant", "GED"),
        ("APARCH", "constant", "SkewT"),
        ("EGARCH", "ar", "StudentT"),
        ("EGARCH", "zero", "Normal"),
        ("EWMA", "zero", "Normal"),
    ],
)
def test_same_likelihood_and_no_lower_maximum(family, mean, law):
    y = real_series()[3][:1500]
    model, result = both(family, mean, law, y)
    filtered = vp.filter(model, translate(family, model, result.params), y, start="backcast")
    assert filtered.loglik == pytest.approx(result.loglikelihood, abs=1e-7)
    fit = vp.fit(model, y, start="backcast")
    assert fit.converged
    assert fit.loglik >= result.loglikelihood - 1e-7


def window(seed):
    generator = np.random.default_rng(seed)
    n = int(100 * 50 ** generator.random())
    if generator.random() < 0.6:
        series = real_series()[generator.integers(7)]
        first = generator.integers(len(series) - n)
        return series[first : first + n]
    up, down = generator.uniform(0, 0.1), generator.uniform(0, 0.25)
    beta = generator.uniform(0.3, 1) * (0.995 - (up + down) / 2)
    return garch_sample(n, seed, 0.1, up, down, beta, nu=generator.choice([None, 5]))


def shortfall(seed):
    """How far we end below arch, and whether arch's estimate lies among cusps."""
    family, mean = list(FAMILIES)[seed % 4], ("zero", "constant")[seed // 4 % 2]
    y = window(seed)
    model, result = both(family, mean, "Normal", y)
    theirs, point = result.loglikelihood, result.params.copy()
    if family in ("GJR", "TARCH") and point["alpha[1]"] + point["gamma[1]"] < 0:
        # Its search may fail outside its own parameter space. The nearest point inside counts.
        point["gamma[1]"] = -point["alpha[1]"]
        theirs = result.model.fix(point).loglikelihood
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vp.VolpmWarning)
        gap = theirs - vp.fit(model, y, start="backcast").loglik
    return gap, mean == "constant" and result.params.get("delta", 2) < 1


@pytest.mark.parametrize("count", [40, pytest.param(500, marks=pytest.mark.slow)])
def test_windows(count):
    """With a mean and a power below 1 the likelihood has a spike at every return.

    No search finds the highest of them, so either package may end above the other there.
    """
    shortfalls = {seed: shortfall(seed) for seed in range(1000, 1000 + count)}
    below = {seed: found for seed, found in shortfalls.items() if found[0] > 0.001}
    print(f"Below arch on {len(below)} of {count} windows: {below}")
    assert [seed for seed, (_, among_cusps) in below.items() if not among_cusps] == []
