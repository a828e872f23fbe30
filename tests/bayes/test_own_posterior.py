"""`vp.posterior`: a Process in a model of the user's. Most draws are written here."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import volpm as vp
from volpm.bayes.versions import inference_data

pytestmark = pytest.mark.filterwarnings("ignore::volpm.VolpmWarning")

RATES = vp.log_returns(vp.datasets.ecb_rates()).iloc[2000:2600]
Y, X, PAIR = RATES["USD"][:500], RATES[["GBP"]] ** 2, RATES[["USD", "JPY"]][:500]
RNG = np.random.default_rng(0)
ALPHA, SLOPE = RNG.uniform(0.03, 0.06, (2, 60)), RNG.normal(0.4, 0.05, (2, 60))


def drawn(observed, **draws):
    arrays = {n: (("chain", "draw", n + "_dim")[: v.ndim], v) for n, v in draws.items()}
    return inference_data({"posterior": xr.Dataset(arrays), "observed_data": xr.Dataset(observed)})


def params(alpha, **more):
    return {"omega": 0.005, "alpha": alpha, "beta": 0.98 - alpha, **more}


def assert_mixes(found, filtered, **future):
    """The means over the draws, each filtered by itself."""
    assert_allclose(found.volatility()["mean"], np.mean([own.volatility for own in filtered], 0))
    variances = [own.forecast(3, future.get("x")).variance for own in filtered]
    assert_allclose(found.forecast(3, **future).variance, np.mean(variances, 0))


def test_a_regression_with_a_covariate(tmp_path):
    with pm.Model() as model:
        mean, alpha = pm.Normal("slope") * RATES["JPY"][:500].to_numpy(), pm.Uniform("alpha")
        process = vp.Process("y", vp.GARCH(), params(alpha, pi=0.01), X, mean=mean, observed=Y)
    idata = drawn({"y": Y.to_xarray()}, alpha=ALPHA, slope=SLOPE)
    found = vp.posterior(idata, process)
    filtered = [
        vp.filter(vp.GARCH(), params(a, pi=0.01), Y - b * RATES["JPY"][:500], X)
        for a, b in zip(ALPHA.flat, SLOPE.flat, strict=True)
    ]
    assert_mixes(found, filtered, x="last", mean=0.0)
    found.save(tmp_path / "file")
    assert_mixes(vp.load(tmp_path / "file"), filtered, x="last", mean=0.0)
    shifted = found.forecast(2, "last", mean=[1, 2])
    assert shifted.mean.tolist() == [1, 2] and shifted.origin == Y.index[-1]
    theirs = vp.with_log_likelihood(idata, model)["log_likelihood"]["y"]
    assert_allclose(found.replicate()["log_likelihood"]["y"], theirs)
    centre = found.replicate()["posterior_predictive"]["y"].mean(["chain", "draw"])
    assert np.corrcoef(centre, RATES["JPY"][:500])[0, 1] > 0.9
    assert found.portmanteau(2)["pvalue"].between(0, 1).all() and len(found.states) == 500
    with pytest.raises(vp.ModelError, match="future in mean="):
        found.forecast(2, "last")


@pytest.mark.parametrize("series", ["JPY", 1])
def test_one_series_of_a_hierarchy_with_a_constant_mean(series):
    with pm.Model(coords={"series": PAIR.columns, "date": PAIR.index}):
        alpha = pm.math.invlogit(pm.Normal("logit", pm.Normal("centre"), dims="series"))
        options = {"mean": pm.Normal("level"), "observed": PAIR, "dims": ("series", "date")}
        vp.Process("y", vp.GARCH(), params(alpha), **options)
        logits = np.log(np.dstack([ALPHA / 2, ALPHA / (1 - ALPHA)]))
        observed = {"y": xr.DataArray(PAIR.T, dims=["series", "date"])}
        idata = drawn(observed, logit=logits, level=SLOPE / 10)
        found = vp.posterior(idata, "y", series=series)
        with pytest.raises(vp.ModelError, match=r"'USD', 'JPY' with series="):
            vp.posterior(idata, "y")
    model = vp.Model(vp.GARCH(), mean=vp.Constant())
    pairs = zip(ALPHA.flat, SLOPE.flat, strict=True)
    assert_mixes(found, [vp.filter(model, params(a, mu=b / 10), PAIR["JPY"]) for a, b in pairs])
    assert found.forecast().mean[1] == pytest.approx(SLOPE.mean() / 10)


def test_imputed_returns_and_a_random_start():
    holed = Y.mask(np.arange(500) == 490)
    with pytest.warns(pm.ImputationWarning), pm.Model() as model:
        vp.Process("y", vp.GARCH(), params(0.05), start=pm.HalfNormal("first"), observed=holed)
    found = vp.posterior(
        drawn({}, y_unobserved=5 * SLOPE[..., None], first=SLOPE), "y", model=model
    )
    each = [vp.filter(vp.GARCH(), params(0.05), holed.fillna(5 * b), start=b) for b in SLOPE.flat]
    assert_mixes(found, each)


@pytest.fixture(scope="module")
def sampled():
    return vp.sample(vp.GARCH(), Y, sampler="importance", start="sample", random_seed=1)


def test_it_does_what_the_built_in_posterior_does(sampled):
    found = vp.posterior(sampled.idata, sampled.pm_model["y"])
    assert found.draws.equals(sampled.draws)
    assert vp.compare(vp.fit(vp.GARCH(), Y, start="sample"), found).table["mean"].notna().all()
    backward, forward = (own.leave_future_out(480).pointwise for own in (found, sampled))
    assert_allclose(backward["elpd"], forward["elpd"], rtol=0.02)
    later = (own.update(RATES["USD"][500:505]).params for own in (found, sampled))
    assert_allclose(*later, rtol=0.02)
    with pytest.raises(vp.ModelError, match=r"collapsed.*Sample the model again"):
        found.update(RATES["USD"][500:].mask(np.arange(100) % 9 == 0, 4.0))
    with pytest.raises(vp.ModelError, match=r"collapsed.*Pass first=\d+"):
        found.leave_future_out(30)


@pytest.mark.long
def test_the_evidence_of_the_user_s_whole_model(sampled):
    found = vp.posterior(sampled.idata, "y", model=sampled.pm_model)
    own = sampled.log_marginal_likelihood().value
    assert found.log_marginal_likelihood().value == pytest.approx(own, abs=0.05)


@pytest.mark.parametrize(
    ("observed", "draws", "cause"),
    [
        (Y, {"other": ALPHA}, "lack alpha"),
        (Y, {"alpha": np.dstack([ALPHA, ALPHA])}, r"alpha in the shape \(2,\)"),
        (Y, {"alpha": -ALPHA}, "no density"),
        (2 * Y, {"alpha": ALPHA}, "not sampled on the returns of y"),
    ],
)
def test_draws_of_another_model(observed, draws, cause):
    with pm.Model():
        process = vp.Process("y", vp.GARCH(), params(pm.Uniform("alpha")), observed=Y)
    with pytest.raises(vp.ModelError, match=f"{cause}.*do not belong"):
        vp.posterior(drawn({"y": observed.to_xarray()}, **draws), process)
