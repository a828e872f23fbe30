"""EGARCH() takes the free maximum where its filter forgets its start."""

import numpy as np
import pytest

import volpm as vp

FREE, CONSTRAINED = vp.EGARCH(invertible=False), vp.EGARCH(invertible=True)
USD = vp.log_returns(vp.datasets.ecb_rates()["USD"])


def exponent(fit):
    p, z = fit.params, fit.std_residuals
    return np.log(abs(p["beta[1]"] - (p["gamma[1]"] * z + p["alpha[1]"] * abs(z)) / 2)).mean()


def test_the_free_maximum_stands_though_the_sufficient_condition_fails():
    fit, free, constrained = (vp.fit(model, USD) for model in (vp.EGARCH(), FREE, CONSTRAINED))
    assert exponent(free) < 0 and constrained.loglik < free.loglik - 1
    np.testing.assert_array_equal(fit.params, free.params)
    assert not any("constraint" in note for note in fit.notes)


@pytest.mark.filterwarnings("ignore::volpm.VolpmWarning")
def test_short_windows_fall_back_alone_and_in_a_panel():
    windows = {first: USD.to_numpy()[first : first + 200] for first in range(0, 4000, 200)}
    panel, fallen = vp.fit_many(vp.EGARCH(), windows), 0
    for first, y in windows.items():
        fit = vp.fit(vp.EGARCH(), y)
        fell_back = any("conditions for invertibility" in note for note in fit.notes)
        fallen += fell_back
        np.testing.assert_array_equal(
            fit.params, vp.fit(CONSTRAINED if fell_back else FREE, y).params
        )
        assert exponent(fit) < 0
        if fit.converged:
            np.testing.assert_array_equal(panel.params.loc[first], fit.params)
            np.testing.assert_allclose(panel.std_errors.loc[first], fit.std_errors)
    assert 2 <= fallen <= 18


@pytest.mark.parametrize("setting", ["auto", True, False])
def test_a_saved_fit_keeps_its_setting(setting, tmp_path):
    vp.fit(vp.EGARCH(invertible=setting), USD).save(tmp_path / "fit.json")
    assert vp.load(tmp_path / "fit.json").model.family.invertible == setting


def test_another_word_is_refused():
    with pytest.raises(vp.ModelError, match="'auto', True or False"):
        vp.EGARCH(invertible="yes")
