import os
import pickle
import signal

import numpy as np
import pandas as pd
import pytest

import volpm as vp
from volpm.parallel import running

PRICES = vp.datasets.ecb_rates()[["USD", "JPY", "GBP"]].iloc[:1201]
RETURNS = vp.log_returns(PRICES)


def test_a_ragged_panel_equals_single_fits_and_bad_series_stop_nothing():
    frame = RETURNS.assign(flat=0.0, empty=np.nan, text="n/a", gap=RETURNS["USD"], price=PRICES.USD)
    frame.iloc[:200, 0] = frame.iloc[-300:, 1] = frame.iloc[500, 6] = np.nan
    with pytest.warns(vp.VolpmWarning, match="4 of 8 series failed"):
        panel = vp.fit_many(vp.GARCH(), frame)
    assert panel.params.index.tolist() == ["USD", "JPY", "GBP", "gap"]
    for name in panel.params.index:
        fit = vp.fit(vp.GARCH(), frame[name])
        np.testing.assert_array_equal(panel.params.loc[name], fit.params)
        np.testing.assert_array_equal(panel.std_errors.loc[name], fit.std_errors)
        facts = panel.table.loc[name, ["first", "last", "loglik"]].tolist()
        assert facts == [*fit.returns.index[[0, -1]], pytest.approx(fit.loglik, abs=1e-9)]
    causes = ["constant", "no observations", "numbers", "prices"]
    assert all(cause in message for cause, message in zip(causes, panel.errors, strict=True))


@pytest.mark.parametrize("layout", ["by series", "by covariate", "two levels", "shared"])
def test_each_series_gets_its_own_covariates(layout):
    y, rv = RETURNS[["USD", "JPY"]], RETURNS[["GBP", "USD"]].set_axis(["USD", "JPY"], axis=1) ** 2
    own = {name: rv[name].to_frame("rv") for name in y}
    x = {
        "by series": own,
        "by covariate": {"rv": rv},
        "two levels": pd.concat(own, axis=1),
        "shared": own["JPY"],
    }[layout]
    expected = vp.fit(vp.GARCH(), y["JPY"], own["JPY"]).params
    assert vp.fit_many(vp.GARCH(), y, x).params.loc["JPY"].equals(expected)


def test_a_series_without_its_covariate_is_reported():
    with pytest.warns(vp.VolpmWarning):
        panel = vp.fit_many(vp.GARCH(), RETURNS, {"rv": RETURNS[["USD", "JPY"]] ** 2})
    assert "needs the covariate 'rv'" in panel.errors["GBP"]


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (RETURNS["USD"], {}, "use vp.fit"),
        (RETURNS[["USD", "USD"]], {}, "Two series"),
        (RETURNS[::-1], {}, "not sorted"),
        (RETURNS, {"x": RETURNS**2}, "name the covariate"),
        (RETURNS, {"start": "first"}, "start must be"),
    ],
)
def test_what_is_wrong_for_every_series_is_raised(y, options, message):
    with pytest.raises(vp.VolpmError, match=message):
        vp.fit_many(vp.GARCH(), y, **options)


def test_arrays_and_mappings_are_panels_too():
    expected = vp.fit_many(vp.GARCH(), RETURNS).params
    for y in (RETURNS.to_numpy(), dict(RETURNS.items())):
        np.testing.assert_array_equal(vp.fit_many(vp.GARCH(), y).params, expected)


def test_an_own_family_gives_the_same_everywhere_though_a_worker_dies(
    dask_client, tmp_path, monkeypatch
):
    parent, armed, died = os.getpid(), tmp_path / "armed", tmp_path / "died"

    class Fragile(vp.GARCH):
        def observations(self, y):
            if y.name == 20 and os.getpid() != parent and armed.exists():
                armed.rename(died)
                os.kill(os.getpid(), signal.SIGKILL)
            return y, ()

    frame = pd.DataFrame({k: RETURNS["JPY"].iloc[10 * k :] for k in range(40)})
    monkeypatch.setenv("VOLPM_WORKERS", "1")
    serial = vp.fit_many(Fragile(), frame)
    monkeypatch.setenv("VOLPM_WORKERS", "2")
    monkeypatch.setattr(running, "_work_until_a_pool_pays", lambda *_: (2, 1e-3))
    local = vp.fit_many(Fragile(), frame)
    armed.touch()
    cluster = vp.fit_many(Fragile(), frame, executor=dask_client.get_executor())
    assert died.exists() and len(serial.params) == 40
    for panel in (local, cluster):
        pd.testing.assert_frame_equal(panel.params, serial.params, check_exact=True)
        pd.testing.assert_frame_equal(panel.table, serial.table, check_exact=True)


@pytest.mark.parametrize(
    "model", [vp.GJR(), vp.Model(vp.EGARCH(), mean=vp.ARMA(ar=1), shocks=vp.GED())]
)
def test_pvalues_notes_and_forecasts_are_those_of_single_fits(model):
    frame = RETURNS.copy()
    frame.iloc[-300:, 1] = np.nan
    panel = vp.fit_many(model, frame)
    ahead = pickle.loads(pickle.dumps(panel.forecast(4, paths=500)))
    for name in frame:
        fit = vp.fit(model, frame[name])
        own = fit.forecast(4, paths=500)
        np.testing.assert_allclose(panel.pvalues.loc[name], fit.pvalues, rtol=1e-9)
        assert panel.notes[name] == fit.notes
        for member in ("mean", "variance", "cumulative_variance"):
            np.testing.assert_allclose(getattr(ahead, member)[name], getattr(own, member))
        np.testing.assert_allclose(ahead.value_at_risk(0.05)[name], own.value_at_risk(0.05))
        np.testing.assert_allclose(ahead[name].expected_shortfall(), own.expected_shortfall())
    assert panel.notes["JPY"] != panel.notes["USD"]
    with pytest.raises(vp.DataError, match="USD"):
        ahead["US"]


def test_returns_that_changed_since_the_fit_are_refused():
    y = RETURNS.to_numpy().copy()
    panel = vp.fit_many(vp.GARCH(), y)
    y[:, 1] *= 2
    with pytest.raises(vp.DataError, match="changed"):
        panel.forecast()


def test_a_forecast_keeps_the_path_that_it_was_given():
    returns = vp.log_returns(vp.datasets.ecb_rates())[:600]
    panel = vp.fit_many(vp.GARCH(), returns[["GBP", "JPY"]], returns[["USD"]] ** 2)
    path = np.ones(3)
    first, second = panel.forecast(3, path.copy()), panel.forecast(3, path)
    path *= 100
    assert second.value_at_risk().equals(first.value_at_risk())
