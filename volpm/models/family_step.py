"""One period of a model, and the scan that repeats it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pytensor
import pytensor.tensor as pt

from volpm.errors import ModelError, VolpmError
from volpm.models.core.names import Lagged, Named
from volpm.models.model import Model

#: What every period yields besides the family's states and news.
OBSERVED = ("y", "e", "mean", "variance", "log_variance", "volatility", "z", "loglik")

#: Pre-sample values by name: one scalar for all lags, or a list with lag 1 first.
Presample = Mapping[str, Any]


def real(value: Any) -> Any:
    """A number or a tensor as a float64 tensor."""
    if isinstance(value, int | float):
        return pt.constant(value, dtype="float64")
    return pt.as_tensor_variable(value).astype("float64")


@dataclass(frozen=True)
class Paths:
    """The series of a scan. `observed` has those in `OBSERVED`; `carried`, those read at lags."""

    observed: dict[str, Any]
    carried: dict[str, Any]


class Recursion:
    """A model at symbolic parameters, given as one scalar for each label."""

    def __init__(self, model: Model, parameters: Sequence[Any]) -> None:
        self.model, self.family = model, model.family
        self.p = model.layout.named(parameters)
        self.state_names = tuple(self.state_at(pt.dscalar()))
        state = {name: pt.dscalar() for name in self.state_names}
        self.news_names = tuple(self.news(pt.dscalar(), state))
        names = ["y", "e", *self.state_names, *self.news_names]
        if len(set(names)) < len(names) or not self.state_names:
            raise ModelError(
                f"{type(self.family).__name__} needs at least one state, and distinct names for "
                f"its states and news other than 'y' and 'e'; it has {names[2:]}."
            )
        #: The lags at which each series is read.
        self.taps = self._taps_of(lambda past: self.period(past, self._dummies(), y=pt.dscalar()))

    def _dummies(self) -> list[Any]:
        return [pt.dscalar() for _ in self.model.terms]

    def past(self, read: Callable[[str, int], Any]) -> Named:
        """The ``past`` that steps are written with, from a function of a name and a lag."""
        names = ("y", "e", *self.state_names, *self.news_names)
        return Named("state or news term", {name: Lagged(name, read) for name in names})

    def _taps_of(self, step: Callable[[Named], Any]) -> dict[str, list[int]]:
        lags = defaultdict(set)

        def record(name: str, lag: int) -> Any:
            lags[name].add(lag)
            return pt.dscalar()

        step(self.past(record))
        return {name: sorted(read) for name, read in lags.items()}

    def _declared(self, method: str, *arguments: Any, named: bool = True) -> Any:
        """What a method of the family returns, with an error that says what to change."""
        where = f"{type(self.family).__name__}.{method}()"
        try:
            result = getattr(self.family, method)(self.p, *arguments)
            if not named:
                return _scalar(where, result)
            if not isinstance(result, Mapping):
                raise ModelError(f"{where} must return a dict from names to scalars.")
            return {name: _scalar(f"{name!r} in {where}", value) for name, value in result.items()}
        except VolpmError:
            raise
        except (TypeError, ValueError, KeyError, AttributeError, NotImplementedError) as error:
            raise ModelError(
                f"{where} failed on symbolic scalars ({type(error).__name__}: {error}). Write it "
                "with pytensor.tensor (pt.switch for `if`, pt.exp for math.exp), and give lagged "
                "values their lag, as in past.h[1] and p.beta[1]."
            ) from error

    def state_at(self, variance: Any) -> dict[str, Any]:
        return self._declared("state_at", variance)  # type: ignore[no-any-return]

    def news(self, e: Any, state: Mapping[str, Any]) -> dict[str, Any]:
        return self._declared("news", e, Named("state", state))  # type: ignore[no-any-return]

    def variance(self, state: Mapping[str, Any]) -> Any:
        return self._declared("variance", Named("state", state), named=False)

    def constraints(self, e: Any) -> dict[str, Any]:
        return self.model.mean.constraints(self.p) | self._declared("constraints", e)

    def step(self, past: Named, x: Sequence[Any]) -> dict[str, Any]:
        """This period's states. `x` holds one value for each of the model's terms."""
        push = real(0.0)
        own = x[len(self.model.mean.terms) :]
        for term, value in zip(self.model.covariate_terms, own, strict=True):
            entry = self.state_at(value)[self.state_names[0]] if term.form == "variance" else value
            push = push + self.p.pi[term.label] * entry
        state = self._declared("step", past, push)
        where = f"{type(self.family).__name__}.step()"
        if set(state) != set(self.state_names):
            raise ModelError(
                f"{where} returns the states {list(state)}, but state_at() returns "
                f"{list(self.state_names)}. Both must name the same states."
            )
        if own and push not in set(pytensor.graph.ancestors(state.values())):
            raise ModelError(
                f"{where} ignores x, so covariates would do nothing. Add x to a state."
            )
        return state  # type: ignore[no-any-return]

    def mean(self, past: Named, x: Sequence[Any], variance: Any) -> Any:
        regressors = {
            term.label: value for term, value in zip(self.model.mean.terms, x, strict=False)
        }
        return real(self.model.mean.value(self.p, past, regressors, variance))

    def period(
        self, past: Named, x: Sequence[Any], *, y: Any = None, z: Any = None, first: Any = None
    ) -> Paths:
        """One period, from its return `y` when filtering or from its shock `z` when simulating.

        `first` is a condition and a state that replaces the step's where the condition holds.
        """
        state = self.step(past, x)
        if first is not None:
            state = {name: pt.switch(first[0], first[1][name], state[name]) for name in state}
        variance = self.variance(state)
        volatility, log_variance = pt.sqrt(variance), pt.log(variance)
        mean = self.mean(past, x, variance)
        if z is None:
            e = y - mean
            z = e / volatility
        else:
            e = volatility * z
            y = mean + e
        loglik = self.model.shocks.log_density(self.p, z) - log_variance / 2
        observed = (y, e, mean, variance, log_variance, volatility, z, loglik)
        carried = {"y": y, "e": e, **state, **self.news(e, state)}
        return Paths(dict(zip(OBSERVED, observed, strict=True)), carried)

    def run(
        self,
        presample: Presample,
        x: Sequence[Any],
        *,
        y: Any = None,
        z: Any = None,
        first_variance: Any = None,
    ) -> Paths:
        """The scan over the series `y` or `z`, with one series in `x` for each term."""
        driver = y if z is None else z
        first_state = None if first_variance is None else self.state_at(first_variance)

        def period(past: Named, time: Any, value: Any, *row: Any) -> Paths:
            first = None if first_state is None else (pt.eq(time, 0), first_state)
            return self.period(past, row, first=first, **{"y" if z is None else "z": value})

        return self._scan(period, self.taps, presample, [pt.arange(driver.shape[0]), driver, *x])

    def sample_start(self, y: Any, x: Sequence[Any]) -> Presample:
        """States that match the mean squared residual, and each news term's sample mean."""
        level = pt.mean(y)
        # A volatility in the mean cannot be known yet: the returns' own variance stands in.
        spread = pt.mean((y - level) ** 2)

        def residual(past: Named, value: Any, *row: Any) -> Paths:
            e = value - self.mean(past, row, spread)
            return Paths({"e": e}, {"y": value, "e": e})

        taps = self._taps_of(lambda past: residual(past, pt.dscalar(), *self._dummies()))
        before = {"y": level, "e": 0.0}
        e = y
        if any(block.labels for block in self.model.mean.parameters()):
            e = self._scan(residual, taps, before, [y, *x]).observed["e"]
        state = self.state_at(pt.mean(e**2))
        if not self.news_names:
            return before | state
        news = self._scan(lambda _, value: Paths(self.news(value, state), {}), {}, {}, [e]).observed
        return before | state | {name: pt.mean(series) for name, series in news.items()}

    def resting_start(self, variance: Any) -> dict[str, Any]:
        """States at `variance`, and the mean of the news of shocks of 1 and -1."""
        state = self.state_at(variance)
        up, down = (self.news(sign * pt.sqrt(variance), state) for sign in (1, -1))
        news = {name: (up[name] + down[name]) / 2 for name in up}
        return {"y": self.model.mean.resting_level(self.p, variance), "e": 0.0} | state | news

    def backcast_start(self, variance: Any, returns: Sequence[Any]) -> Presample:
        """arch's rule, given its backcast and the returns held back for the mean's lags."""
        presample = self.resting_start(variance) | dict(
            self.family.backcast_news(self.p, variance) or {}
        )
        depth = max(self.taps.get("y", [0]))
        return presample | {"y": [*returns, *[presample["y"]] * (depth - len(returns))]}

    def _scan(
        self,
        period: Callable[..., Paths],
        taps: Mapping[str, list[int]],
        presample: Presample,
        sequences: Sequence[Any],
    ) -> Paths:
        slots = [(name, lag) for name, lags in taps.items() for lag in reversed(lags)]
        names = list(
            period(self.past(lambda *_: pt.dscalar()), *(s[0] for s in sequences)).observed
        )

        def step(*arguments: Any) -> list[Any]:
            lagged = dict(zip(slots, arguments[len(sequences) :], strict=True))
            now = period(self.past(lambda *slot: lagged[slot]), *arguments[: len(sequences)])
            return [real(v) for v in (*(now.carried[n] for n in taps), *now.observed.values())]

        initial: list[Any] = []
        for name, lags in taps.items():
            given = presample[name]
            values = (
                [real(v) for v in given] if isinstance(given, list) else [real(given)] * lags[-1]
            )
            head = values[0] if lags == [1] else pt.stack(values[::-1])
            initial.append({"initial": head, "taps": [-lag for lag in reversed(lags)]})
        outputs = pytensor.scan(
            step,
            sequences=list(sequences),
            outputs_info=[*initial, *[None] * len(names)],
            return_updates=False,
            name="recursion",
        )
        series = outputs if isinstance(outputs, list) else [outputs]
        observed = dict(zip(names, series[len(taps) :], strict=True))
        return Paths(observed, dict(zip(taps, series, strict=False)))


def _scalar(where: str, value: Any) -> Any:
    if value is None:
        raise ModelError(f"{where} is None. Return its value.")
    tensor = real(value)
    if tensor.ndim:
        raise ModelError(f"{where} must be a scalar. Give each element a name of its own.")
    return tensor
