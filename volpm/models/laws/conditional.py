"""What a recursion may state as a period's law, and mixtures of such laws."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from volpm.errors import ModelError
from volpm.models.core.law import Law, LawForm, constant_value, scalar
from volpm.models.core.names import Tensor
from volpm.models.laws.base import ShockLaw
from volpm.models.laws.dists import is_dist, law_of_dist
from volpm.models.laws.roots import bracketed_root


def as_law(value: Any, where: str) -> Law:
    """A law as it is, or that of a PyMC ``.dist()``. `where` names the value in an error."""
    if isinstance(value, Law):
        return value
    if is_dist(value):
        return law_of_dist(value, where)
    if isinstance(value, ShockLaw):
        shape = "".join(f", {block.name}=..." for block in value.parameters())
        raise ModelError(
            f"{where} is a shock law without a mean and a deviation. "
            f"Write {value!r}.at(mean, deviation{shape})."
        )
    raise ModelError(
        f"{where} must be a law, not {'a tensor' if hasattr(value, 'owner') else repr(value)}. "
        "Write vp.Normal().at(mean, deviation), vp.Mixture(weights, laws), or a scalar PyMC "
        "distribution such as pm.Laplace.dist(mu, b)."
    )


class Mixture(Law):
    """One of several laws, chosen at random: ``f(y) = sum(w_k f_k(y))``.

    Parameters
    ----------
    weights : list of scalars, or a vector
        Numbers or expressions, which are not negative and add up to 1.
    laws : list
        For each weight ``law.at(...)`` of a shock law, a scalar PyMC ``.dist()``, or a mixture.

    Examples
    --------
    >>> import volpm as vp
    >>> law = Mixture([0.9, 0.1], [vp.Normal().at(0, 1), vp.Normal().at(0, 3)])
    >>> print(law.variance.eval().round(4))
    1.8
    """

    def __init__(self, weights: Any, laws: Sequence[Any]) -> None:
        if not isinstance(laws, list | tuple) or not laws:
            raise ModelError("Give vp.Mixture a list of laws, as in Mixture([w, 1 - w], [a, b]).")
        self.laws = [as_law(law, f"Law {k} of the mixture") for k, law in enumerate(laws)]
        if isinstance(weights, pt.TensorVariable) and weights.ndim == 1:
            # If a vector of unknown length is too long, these will not add up to 1.
            weights = [weights[k] for k in range(weights.type.shape[0] or len(laws))]
        if not (isinstance(weights, list | tuple) or np.ndim(weights)) or len(weights) != len(laws):
            raise ModelError(f"Give vp.Mixture a list of {len(laws)} weights, one for each law.")
        self.weights = [scalar(weight, "A weight of the mixture") for weight in weights]
        _check_weights(np.array([constant_value(weight) for weight in self.weights]))
        pairs = list(zip(self.weights, self.laws, strict=True))
        self.mean = sum(w * law.mean for w, law in pairs)
        self.variance = sum(w * (law.variance + (law.mean - self.mean) ** 2) for w, law in pairs)
        self.deviation, self.log_variance = pt.sqrt(self.variance), pt.log(self.variance)
        self.arguments = (*self.weights, *(item for law in self.laws for item in law.arguments))
        self.form = MixtureForm(tuple((law.form, len(law.arguments)) for law in self.laws))

    def _with_one_mean(self) -> Mixture:
        """Simpler moments, where every law is known to have the mean of the first."""
        self.mean = self.laws[0].mean
        self.variance = sum(
            w * law.variance for w, law in zip(self.weights, self.laws, strict=True)
        )
        self.deviation, self.log_variance = pt.sqrt(self.variance), pt.log(self.variance)
        return self

    def log_density(self, value: Tensor) -> Tensor:
        """The log density at a tensor."""
        top, terms = self._terms(value)
        return top + pt.log(sum(terms))

    def posterior(self, value: Any) -> list[Any]:
        """The probability of each law, given the observation: Bayes' rule, for a filter."""
        terms = self._terms(value)[1]
        return [term / sum(terms) for term in terms]

    def _terms(self, value: Any) -> tuple[Any, list[Any]]:
        """A logarithm, and the weighted densities over its exponential."""
        pairs = [
            (w, law.log_density(value)) for w, law in zip(self.weights, self.laws, strict=True)
        ]
        # The result is the same for any `top`, which therefore needs no derivatives. Only a law
        # without weight can exceed it: the cap keeps that term 0, and not 0 times infinity.
        floor = np.float64(-1e300)
        weighted = [pt.switch(w > 0, term, floor) for w, term in pairs]
        top = disconnected_grad(reduce(pt.maximum, weighted, floor))
        terms = [w * pt.exp(pt.switch(term - top > 300, 300, term - top)) for w, term in pairs]
        return top, terms


def _check_weights(weights: np.ndarray) -> None:
    wrong = (weights < -1e-12).any(axis=0) | (np.abs(weights.sum(axis=0) - 1) > 1e-7)
    if wrong.any():
        shown = ", ".join(f"{w:.8g}".replace("nan", "...") for w in weights[:, wrong][:, 0])
        raise ModelError(
            f"The weights of a mixture must not be negative and must add up to 1, but are {shown}. "
            "Write them as [w, 1 - w] with w bounded by 0 and 1, or divide them by their sum."
        )


@dataclass(frozen=True)
class MixtureForm(LawForm):
    """A mixture as a function of its weights, and then of each law's arguments."""

    parts: tuple[tuple[LawForm, int], ...]  # each with the number of its arguments

    @property
    def label(self) -> str:
        return f"Mixture({', '.join(form.label for form, _ in self.parts)})"

    def _split(self, arguments: np.ndarray) -> Iterator[tuple[np.ndarray, LawForm, np.ndarray]]:
        start = len(self.parts)
        _check_weights(arguments[:start])
        for weight, (form, count) in zip(arguments, self.parts, strict=False):
            yield weight, form, arguments[start : start + count]
            start += count

    def cdf(self, value: Any, arguments: np.ndarray) -> np.ndarray:
        return np.sum([w * form.cdf(value, own) for w, form, own in self._split(arguments)], 0)

    def mean_below(self, value: Any, arguments: np.ndarray) -> np.ndarray:
        parts = self._split(arguments)
        return np.sum([w * form.mean_below(value, own) for w, form, own in parts], 0)

    def quantile(self, probability: Any, arguments: np.ndarray) -> np.ndarray:
        ends = [form.quantile(probability, own) for _, form, own in self._split(arguments)]
        return bracketed_root(
            lambda x: self.cdf(x, arguments) - probability, np.min(ends, 0), np.max(ends, 0)
        )

    def sample(self, generator: np.random.Generator, arguments: np.ndarray) -> np.ndarray:
        edges = np.cumsum(arguments[: len(self.parts)], axis=0)
        choice = (generator.random(edges.shape[1:]) * edges[-1] >= edges).sum(axis=0)
        draws = np.full(np.shape(choice), np.nan)
        for k, (_, form, own) in enumerate(self._split(arguments)):
            if (chosen := (choice == k) & np.isfinite(edges[-1])).any():
                draws[chosen] = form.sample(generator, own[:, chosen])
        return draws

    def check(self, arguments: np.ndarray) -> None:
        for _, form, own in self._split(arguments):
            form.check(own)
