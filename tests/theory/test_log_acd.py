"""Log-ACD, against a plain exponential quasi-likelihood on the durations themselves."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import volpm as vp

TRUTH = {"omega": 0.15, "alpha_pos[1]": 0.05, "alpha_neg[1]": 0.08, "beta[1]": 0.9}


def expected_durations(params, duration, direction, first):
    omega, up, down, beta = params
    log_psi = [np.log(first)]
    for d, sign in zip(duration[:-1], direction[:-1], strict=True):
        log_psi.append(omega + (up if sign > 0 else down) * np.log(d) + beta * log_psi[-1])
    return np.exp(log_psi)


def test_ibm_price_durations(shared):
    trades = pd.read_csv(shared / "data/durations.csv")
    fit = vp.fit(vp.LogACD(), trades, start=60.0)
    moves = trades[trades["direction"] != 0]
    clock = trades["duration"].cumsum()[moves.index].to_numpy()
    duration, direction = np.diff(clock, prepend=0), moves["direction"].to_numpy()

    def loss(params):
        psi = expected_durations(params, duration, direction, 60.0)
        return np.sum(duration / psi + np.log(psi))

    psi = expected_durations(fit.params, duration, direction, 60.0)
    assert fit.converged and fit.expected_durations.index.equals(moves.index)
    assert fit.expected_durations.to_numpy() == pytest.approx(psi)
    assert np.mean(duration / psi) == pytest.approx(1, abs=0.01)
    for step in np.vstack([np.eye(4), -np.eye(4)]) * 1e-4:
        assert loss(fit.params + step) > loss(fit.params)
    assert f"{len(trades) - len(moves):,} events leave the price unchanged" in fit.notes[0]
    assert fit.stationarity(law="residuals").stationary


def test_simulated_events_give_back_their_parameters():
    def exponential(rng, size):
        return np.sqrt(rng.exponential(size=size)) * rng.choice([-1, 1], size)

    events = vp.simulate(vp.LogACD(), TRUTH, 8000, seed=1, shocks=exponential)
    psi = events["expected_duration"]
    columns = events["duration"].to_numpy(), events["direction"].to_numpy()
    assert psi.to_numpy() == pytest.approx(expected_durations(TRUTH.values(), *columns, psi[0]))
    fit = vp.fit(vp.LogACD(), events, start=psi[0])
    assert (abs(fit.params - pd.Series(TRUTH)) < 3.5 * fit.std_errors).all()


def test_the_rules_for_zeros():
    events = {"duration": [5, 4, 7, 9, 0, 16, 2], "direction": [0, 2, 0, -1, 1, -1, 0]}

    def roots(**rules):
        return vp.LogACD(**rules).observations(events)[0].to_dict()

    assert roots() == {1: 3, 3: -4, 5: -4}
    assert roots(zeros="impute") == {1: 3, 3: -4, 4: 0, 5: -4}
    assert roots(unchanged="carry") == {1: 2, 2: 7**0.5, 3: -3, 5: -4, 6: -(2**0.5)}
    notes = vp.filter(vp.LogACD(), TRUTH, events, start=9.0).notes
    assert "3 events leave" in notes[0] and "1 durations are zero" in notes[1]


@given(st.lists(st.tuples(st.integers(0, 50), st.sampled_from([-1, 0, 1])), max_size=30))
def test_merging_loses_no_time(rows):
    events = pd.DataFrame([*rows, (1, 1)], columns=["duration", "direction"])
    roots, _ = vp.LogACD().observations(events)
    assert (roots**2).sum() == pytest.approx(events["duration"].sum())


def test_a_symmetric_model_needs_no_directions():
    duration = np.random.default_rng(0).exponential(size=50)
    params = {"omega": 0.1, "alpha": 0.1, "beta": 0.8}
    found = vp.filter(vp.LogACD(symmetric=True), params, duration, start=1.0).expected_durations
    wanted = expected_durations([0.1, 0.1, 0.1, 0.8], duration, np.ones(50), 1.0)
    assert found.to_numpy() == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("events", "words"),
    [
        ([1.0, 2.0], "needs a frame"),
        ({"duration": [1, -2], "direction": [1, 1]}, "duration of event 1 is -2"),
        ({"duration": [1, 2], "direction": [np.nan, 1]}, "direction of event 0 is nan"),
        ({"duration": [1, 2], "direction": [0, 0]}, "Every direction is zero"),
        ({"duration": [1, 2], "direction": [1]}, "same length"),
        ({"duration": pd.to_timedelta([1, 2], "s"), "direction": [1, 1]}, "total_seconds"),
    ],
)
def test_bad_events_are_refused(events, words):
    with pytest.raises(vp.DataError, match=words):
        vp.fit(vp.LogACD(), events)


def test_a_mean_and_an_unknown_rule_are_refused():
    events = {"duration": [1, 2], "direction": [1, -1]}
    with pytest.raises(vp.ModelError, match="takes no mean"):
        vp.filter(vp.Model(vp.LogACD(), mean=vp.Constant()), TRUTH | {"mu": 0}, events)
    with pytest.raises(vp.ModelError, match="rule for zeros"):
        vp.LogACD(zeros="floor")
    assert not hasattr(vp.filter(vp.EWMA(), {}, [1.0, -1.0]), "expected_durations")
