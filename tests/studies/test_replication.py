from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest

import volpm as vp

TRUTH = {"omega": 0.1, "alpha": 0.1, "beta": 0.8}
WITH_X = vp.Model(vp.GARCH(), covariates=["x"])


def study(n=1000, **options):
    return vp.monte_carlo(vp.GARCH(), TRUTH, n, **{"replications": 8, "seed": 3} | options)


def test_a_replication_is_a_simulation_and_a_fit_on_a_spawned_stream():
    table = study(fitted=vp.GJR(), fit_options={"skip": 5}).table
    stream = np.random.default_rng(np.random.SeedSequence(3).spawn(8)[6])
    y = vp.simulate(vp.GARCH(), TRUTH, 1000, seed=stream)["returns"]
    assert table.loc[6].to_dict() == vp.fit(vp.GJR(), y, skip=5).params.to_dict()


def test_the_result_depends_on_the_seed_alone():
    expected = study().table
    pd.testing.assert_frame_equal(study(replications=12).table.iloc[:8], expected)
    for pool in (ThreadPoolExecutor(3), ProcessPoolExecutor(1, get_context("spawn"))):
        with pool:
            pd.testing.assert_frame_equal(study(executor=pool).table, expected, check_exact=True)
    unseeded = study(seed=None)
    assert not unseeded.table.equals(expected)
    assert study(seed=unseeded.seed).table.equals(unseeded.table)


def test_estimates_centre_on_the_truth_with_their_standard_errors():
    def ratios(fit):
        return (fit.params - [0.1, 0.1, 0.8, 0.3]) / fit.std_errors

    def covariate(rng, n):
        return rng.exponential(size=n + 3)

    options = {"replications": 100, "statistic": ratios, "seed": 1}
    table = vp.monte_carlo(WITH_X, TRUTH | {"pi": 0.3}, 8000, covariate, **options).table
    assert (table.mean().abs() < 4 / np.sqrt(100)).all()
    assert ((table.std() - 1).abs() < 4 / np.sqrt(200)).all()


def test_either_model_may_ignore_the_covariates():
    bare = vp.Model(vp.GARCH(), covariates=[])
    x = pd.Series(np.arange(510) % 7, pd.bdate_range("2020-01-01", periods=510), name="x")
    for model, params, fitted in ((bare, TRUTH, WITH_X), (WITH_X, TRUTH | {"pi": 0.1}, bare)):
        table = vp.monte_carlo(model, params, 500, x, fitted=fitted, replications=2, seed=1).table
        assert tuple(table.columns) == fitted.labels


@pytest.mark.parametrize(
    ("statistic", "columns"),
    [(lambda f: f.nobs, ["statistic"]), (lambda f: (1, 2), [0, 1]), (lambda f: {"a": 1}, ["a"])],
)
def test_shapes_of_statistics(statistic, columns):
    assert study(statistic=statistic).table.columns.tolist() == columns


def test_failures_are_counted_and_explained():
    def sometimes_flat(rng):
        return {"shocks": rng.standard_normal(1000) * (rng.random() < 0.5)}

    with pytest.warns(vp.VolpmWarning, match="of 8 replications failed.*constant"):
        found = study(simulate_options=sometimes_flat)
    assert sorted([*found.table.index, *found.errors.index]) == list(range(8))
    assert found.errors.str.contains("constant").all()
    assert f"{len(found.errors)} failed" in repr(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 5}, "Every replication failed. Too few observations"),
        ({"replications": 0}, "at least 1"),
        ({"statistic": "pvalues"}, "function of a fit"),
        ({"statistic": lambda fit: fit.cov()}, "not a table"),
        ({"fit_options": {"skipp": 1}}, "Did you mean 'skip'"),
        ({"simulate_options": {"seed": 1}}, "Unknown entry"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(vp.ModelError, match=message):
        study(**options)


def test_a_mistake_in_the_statistic_is_raised():
    with pytest.raises(KeyError):
        study(statistic=lambda fit: fit.params["gamma"])
