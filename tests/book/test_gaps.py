"""Holidays, halts, late listings and delistings."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import volpm as vp
from tests import oracles
from volpm.models.multivariate.dynamic.entries import Entries
from volpm.models.multivariate.dynamic.full import Full
from volpm.models.multivariate.dynamic.gaps import expected
from volpm.models.multivariate.dynamic.pairs import Composite, Ring

WHOLE = vp.datasets.ecb_rates()[["USD", "JPY", "GBP", "CAD"]].iloc[:1501]
PRICES = WHOLE.copy()
PRICES.iloc[:400, 1] = PRICES.iloc[-12:-1, 0] = PRICES.iloc[7::40, 2] = np.nan
PRICES.iloc[1400:1406, 2] = PRICES.iloc[-4:, 3] = PRICES.iloc[900] = np.nan
Y = vp.log_returns(PRICES)
STUDENT = vp.Model(vp.GJR(), mean=vp.Constant(), shocks=vp.StudentT())
JOINT = {
    "DCC": vp.DCC(vp.GJR()),
    "corrected": vp.DCC(corrected=True, asymmetric=True, shocks=vp.StudentT()),
    "copula": vp.DCC(STUDENT),
    "CCC": vp.CCC(diagonal=True),
}
EACH = pytest.mark.parametrize("name", JOINT)


@given(st.lists(st.booleans(), min_size=1, max_size=30))
def test_log_returns_lose_no_move(holes):
    prices = WHOLE["USD"].iloc[: len(holes) + 2].mask([False, *holes, False])
    y = vp.log_returns(prices)
    assert y.isna().tolist() == [*holes, False]
    assert y.sum() == pytest.approx(100 * np.log(prices.iloc[-1] / prices.iloc[0]))


def test_one_series_against_a_plain_loop():
    y, p = Y["GBP"], {"omega": 0.01, "alpha": 0.05, "beta": 0.9}
    h, span, loglik, volatility = 0.3, 1, 0.0, []
    for value in y:
        if np.isnan(value):
            span += 1
            continue
        loglik += stats.norm.logpdf(value, 0, np.sqrt(span * h))
        volatility.append(np.sqrt(h))
        h, span = 0.01 + 0.05 * value**2 / span + 0.9 * h, 1
    for own in (y, y.to_numpy()):
        path = vp.filter(vp.GARCH(), p, own, start=0.3)
        assert path.loglik == pytest.approx(loglik)
        assert_allclose(path.volatility, volatility)
        assert_allclose(path.returns, y.dropna())
        assert path.forecast().variance[1] == pytest.approx(h)
    assert "follow a gap" in path.notes[0]


def test_a_weekend_is_no_gap():
    y = vp.log_returns(WHOLE["USD"])
    daily = y.asfreq("D")[lambda own: own.notna() | (own.index.day_of_week > 4)]
    assert vp.fit(vp.GARCH(), daily).params.equals(vp.fit(vp.GARCH(), y).params)


def test_covariates_follow_the_series_own_dates():
    y, x = Y["GBP"], vp.log_returns(WHOLE["USD"]) ** 2
    dated = vp.fit(vp.GARCH(), y, x.mask(y.isna()))
    plain = vp.fit(vp.GARCH(), y.to_numpy(), x.to_numpy())
    assert_allclose(dated.params, plain.params)
    assert dated.params.iloc[-1] > 0


def test_panels_and_posteriors_take_gaps():
    panel, fit = vp.fit_many(vp.GJR(), Y), vp.fit(vp.GJR(), Y["GBP"])
    assert panel.params.loc["GBP"].equals(fit.params.rename("GBP"))
    assert panel.table.loc["GBP", "loglik"] == pytest.approx(fit.loglik)
    assert panel.origins.tolist() == [Y[name].last_valid_index() for name in Y]
    assert panel.forecast().origins.equals(panel.origins)
    assert "last 4 period" in panel.forecast()["CAD"].notes[-1]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::volpm.VolpmWarning")
def test_a_posterior_is_near_the_fit():
    fit = vp.fit(vp.GARCH(), Y["GBP"])
    posterior = vp.sample(vp.GARCH(), Y["GBP"], draws=300, chains=2, random_seed=0)
    assert posterior.forecast().variance[1] == pytest.approx(fit.forecast().variance[1], rel=0.1)
    assert vp.compare(fit, posterior).table.shape[0] == 3


def test_a_panel_is_updated_and_saved(tmp_path):
    with pytest.warns(vp.VolpmWarning, match="1 of 5"):
        panel = vp.fit_many(vp.GJR(), Y[:-20].assign(flat=0.0))
    later = panel.update(Y[-20:-2]).update(Y[-2:].assign(flat=0.0))
    later.save(tmp_path / "panel")
    again = vp.load(tmp_path / "panel")
    for name in Y:
        own = vp.fit(vp.GJR(), Y[name][:-20]).update(Y[name][-20:]).forecast(2)
        for each in (later, again):
            assert_allclose(each.forecast(2).value_at_risk()[name], own.value_at_risk())
            assert each.origins[name] == own.origin
    pd.testing.assert_frame_equal(again.table, panel.table)
    assert again.std_errors.equals(panel.std_errors) and again.errors.equals(panel.errors)
    assert (panel.origins == Y.index[-21]).all()
    with pytest.raises(vp.DataError, match="lack 'JPY'"):
        panel.update(Y[-20:].drop(columns="JPY"))
    with pytest.raises(vp.DataError, match="EUR"):
        panel.update(Y[-20:].assign(EUR=1.0))


@EACH
def test_each_margin_is_its_own_fit(name):
    fit = vp.fit(JOINT[name], Y)
    ahead = fit.forecast(3, tails="residuals")
    assert ahead.origin == Y.index[-1] and fit.nobs == len(Y)
    assert_allclose(fit.returns, Y)
    for series, margin in zip(Y, fit.model.margins, strict=True):
        own = vp.fit(margin.model, Y[series])
        assert fit.margin(series).params.equals(own.params)
        assert_allclose(fit.std_errors.iloc[margin.parameters], own.std_errors)
        assert_allclose(fit.volatility[series].dropna(), own.volatility)
        grave = {note.code for note in fit.notes if note.grave and series in note.split(":")[0]}
        assert grave == {note.code for note in own.notes if note.grave}
        alone = own.forecast(3, tails="residuals")
        for summed in (False, True):
            risk = ahead.value_at_risk(cumulative=summed)[series]
            assert_allclose(risk, alone.value_at_risk(cumulative=summed))
    assert any(note.startswith("CAD: It has had no return for the last 4") for note in ahead.notes)
    assert np.isfinite(fit.std_errors).all() and "lack some dates" in fit.summary()
    assert np.isfinite(fit.diagnostics()["pvalue"]).all()
    assert min(np.linalg.eigvalsh(fit.correlation_at(date))[0] for date in Y.index[::97]) > 0.01


def test_the_correlations_against_a_plain_loop():
    fit = vp.fit(vp.DCC(), Y)
    (a, b), z = fit.params[["dcc_a", "dcc_b"]], fit.std_residuals
    begun = Y.notna().cumsum() > 1
    after = Y.shift().isna() & begun
    together = z.mask(after)
    pair = together[["USD", "JPY"]].dropna().to_numpy()
    q = target = fit.correlation.to_numpy()
    assert target[0, 1] == pytest.approx(np.sum(pair.prod(1)) / np.linalg.norm(pair, axis=0).prod())
    total = 0.0
    for row in together.to_numpy():
        o, m = ~np.isnan(row), np.isnan(row)
        if o.any():
            rho = (q / np.sqrt(np.outer(q.diagonal(), q.diagonal())))[np.ix_(o, o)]
            total += stats.multivariate_normal.logpdf(row[o], cov=rho)
            total -= stats.norm.logpdf(row[o]).sum()
        slopes = target[np.ix_(m, o)] @ np.linalg.inv(target[np.ix_(o, o)])
        row = row.copy()
        row[m] = slopes @ row[o]
        news = np.outer(row, row)
        news[np.ix_(m, m)] += target[np.ix_(m, m)] - slopes @ target[np.ix_(o, m)]
        q = (1 - a - b) * target + a * news + b * q
    assert fit.loglik == pytest.approx(total + sum(fit.margin(name).loglik for name in Y))
    rho = q / np.sqrt(np.outer(q.diagonal(), q.diagonal()))
    assert_allclose(fit.forecast().correlation(), rho)


@pytest.mark.parametrize("name", ["DCC", "corrected"])
@pytest.mark.parametrize(("kind", "entries"), [(Full, Entries(3)), (Composite, Ring(np.eye(3)))])
def test_gradients_with_gaps(name, kind, entries, monkeypatch):
    monkeypatch.setattr("volpm.models.multivariate.dynamic.sweep.ENTRIES", 1)
    rng, form = np.random.default_rng(0), JOINT[name].form
    z = np.where(rng.random((3, 300)) < 0.3, np.nan, rng.standard_normal((3, 300)))
    z, gaps = expected(z, 0.4 + 0.6 * np.eye(3))
    profile, point = kind(form, entries, z, 2, 0.0, gaps=gaps), np.array([0.05, 0.9, 0.03, 7.0])

    def total(at):
        return np.array([profile.height(form.weights(at))])

    slopes = profile.pull(form.weights(point[form.used])).weights[form.used]
    assert_allclose(slopes, oracles.jacobian(total, point[form.used])[0], 1e-5)


@pytest.mark.parametrize("name", [*JOINT, "one"])
@settings(max_examples=3)
@given(cuts=st.sets(st.integers(1391, 1499), min_size=1, max_size=25))
def test_any_number_of_nights_equal_one_batch(name, cuts, tmp_path_factory):
    y = Y["GBP"] if name == "one" else Y
    first = nightly = vp.fit(JOINT.get(name, vp.GJR()), y[:1390])
    edges, path = [1390, *sorted(cuts | {1401, 1403}), 1500], tmp_path_factory.mktemp("n") / "state"
    for start, stop in pairwise(edges):
        nightly = nightly.update(y[start:stop])
        if stop < 1410:
            nightly.save(path)
            nightly = vp.load(path)
    batch = first.update(y[1390:])
    assert nightly.loglik == pytest.approx(batch.loglik, abs=1e-7)
    assert_allclose(nightly.volatility, batch.volatility)
    assert_allclose(nightly.returns, y if name != "one" else y.dropna())
    ahead = [own.forecast(2) for own in (nightly, batch)]
    assert ahead[0].notes == ahead[1].notes
    if name != "one":
        assert_allclose(ahead[0].covariance(2), ahead[1].covariance(2))


@pytest.mark.parametrize("estimator", ["two-step", "composite"])
def test_holes_barely_move_the_risk_of_untouched_shares(dow, estimator):
    whole = 100 * np.exp(dow.iloc[:, :10].cumsum() / 100)
    holed, untouched = whole.copy(), dict.fromkeys(whole.columns[4:], 1e6)
    holed.iloc[-12:-1, 0] = holed.iloc[:900, 1] = holed.iloc[-50:, 2] = np.nan
    holed.iloc[np.random.default_rng(0).integers(1, len(holed) - 1, 80), 3] = np.nan
    fits = [
        vp.fit(vp.DCC(vp.GJR()), vp.log_returns(p), estimator=estimator) for p in (whole, holed)
    ]
    ahead = [fit.forecast(10) for fit in fits]
    assert_allclose(*(own.portfolio(untouched).volatility for own in ahead), 0.01)
    assert_allclose(*(own.book(untouched, percent=True).value_at_risk() for own in ahead), 0.04)
    # The share that reopens in the crash has lost 40%, which is no shock of one day.
    reopened = [own.volatility.iloc[0, 0] for own in ahead]
    naive = vp.fit(vp.GJR(), vp.log_returns(holed.iloc[:, 0].dropna())).forecast().volatility[1]
    assert reopened[1] < min(1.2 * reopened[0], 0.7 * naive)


def test_a_share_that_has_ended():
    y = Y.assign(CAD=Y["CAD"][:-30])
    fit = vp.fit(vp.DCC(), y[:-5], fixed={"dcc_b": 0.95})
    ahead = (later := fit.update(y[-5:])).forecast()
    for ask in (ahead.portfolio, lambda held: ahead.book(held, percent=True)):
        with pytest.raises(vp.DataError, match=r"'CAD'.* 30 periods.*fit\.drop\(\['CAD'\]\)"):
            ask({"USD": 1, "CAD": 1})
        ask({"USD": 1, "CAD": 0})
    assert ahead.minimum_variance()["CAD"] == 0
    rest = y.drop(columns="CAD")
    anew = vp.fit(vp.DCC(), rest[:-5], fixed={"dcc_b": 0.95})
    assert_allclose(fit.drop("CAD").params, anew.params, 1e-5)
    expected = anew.update(rest[-5:]).forecast().covariance()
    assert_allclose(later.drop(["CAD"]).forecast().covariance(), expected, 1e-5)
    assert fit.drop(["CAD", "USD", "JPY"]).params.equals(fit.margin("GBP").params)
    assert later.refit(window=1000).returns.index.equals(y.index[-1000:])


@pytest.mark.parametrize("model", [vp.DCC(), vp.CCC(diagonal=True)])
def test_bad_books_name_their_series(model):
    for y, message in [
        (Y.assign(GBP=Y["GBP"][-9:]), "Too few observations of 'GBP': 9"),
        (Y.assign(GBP=Y["GBP"][:400]), "'JPY' and 'GBP' have returns together on 0"),
        (Y.assign(GBP=np.nan), "No returns at all in 'GBP'"),
        (Y.assign(copy=Y["USD"][500:]), "'USD', 'copy' are duplicates"),
    ]:
        with pytest.raises(vp.DataError, match=message):
            vp.fit(model, y)


def test_common_dates_are_for_holidays():
    holidays = Y[["JPY", "GBP"]]
    merged = vp.fit(vp.CCC(), holidays, common_dates=True).returns
    assert_allclose(merged.sum(), holidays.loc[merged.index[0] :].sum())
    with pytest.raises(vp.DataError, match=r"'USD' has no return for 11 periods.*no holiday"):
        vp.fit(vp.DCC(), Y[["USD", "GBP"]], common_dates=True)
    for model, options in ((vp.DCC(), {"common_dates": True}), (vp.BEKK(), {})):
        with pytest.raises(vp.DataError, match="'CAD' cannot be read after"):
            vp.fit(model, Y[["CAD", "GBP"]], **options)


def test_pairs_that_contradict_each_other_give_a_positive_matrix():
    z = np.random.default_rng(0).standard_normal((900, 1))
    signs = np.array([[1, 1, np.nan], [1, np.nan, 1], [np.nan, 1, -1]])
    y = z * signs[np.arange(900) // 300] + 0.3 * np.random.default_rng(1).normal(size=(900, 3))
    fit = vp.fit(vp.DCC(vp.EWMA()), y)
    assert np.linalg.eigvalsh(fit.forecast().correlation())[0] > 0.05


@pytest.mark.slow
def test_the_errors_of_ragged_correlations_are_their_spread():
    truth = {"omega": 0.05, "alpha": 0.08, "beta": 0.87, "rho": 0.5}
    for model, more, label in (
        (vp.CCC(diagonal=True, series=["a", "c", "b"]), {}, "rho[a,c]"),
        (vp.DCC(series=["a", "c", "b"]), {"dcc_a": 0.04, "dcc_b": 0.92}, "dcc_a"),
    ):
        rows = []
        for seed in range(200):
            y = vp.simulate(model, truth | more, 2000, seed=seed)["returns"]
            prices = np.exp(y.cumsum() / 100)
            prices.iloc[:1000, 0] = prices.iloc[5::15, 1] = np.nan
            fit = vp.fit(model, vp.log_returns(prices))
            rows.append((fit.params[label], fit.std_errors[label]))
        estimates, errors = np.transpose(rows)
        assert np.mean(errors) == pytest.approx(estimates.std(), rel=3.5 / np.sqrt(400))
        assert abs(estimates.mean() - more.get(label, 0.5)) < estimates.std() / 2
