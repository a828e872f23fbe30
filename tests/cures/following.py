"""Meet an error or a note, do as it says, and look at what comes."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import volpm as vp

PRICES = vp.datasets.ecb_rates()[["USD", "JPY", "GBP"]].iloc[:1201]
RETURNS = vp.log_returns(PRICES)
PAIR, Y = RETURNS[["USD", "JPY"]], RETURNS["USD"]
SIZE = RETURNS["GBP"].abs().rename("size") + 0.01
GARCH = {"omega": 0.05, "alpha": 0.1, "beta": 0.85}
STUDENT = vp.Model(vp.GARCH(), shocks=vp.StudentT())


@cache
def fitted(model, several=False, **options):
    return vp.fit(model, PAIR if several else Y, **options)


def garch(y=Y, x=None, **options):
    return vp.fit(vp.GARCH(), y, x, **options)


def drawn(n=1500, seed=0, shocks=None, **params):
    """Returns of a GARCH model, by default under normal shocks."""
    return vp.simulate(vp.GARCH(), GARCH | params, n, seed=seed, shocks=shocks)["returns"]


def heavy(generator, size):
    return generator.standard_t(3, size) / 3**0.5


def skewed(generator, size):
    return vp.SkewT().sample(size, seed=generator, nu=7, skew=-0.5)


def heard(call):
    """The result, or None after an error, and all that was said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call()
        except (vp.VolpmError, AttributeError) as error:
            return None, str(error)
        notes = getattr(result, "attrs", {}).get("notes", getattr(result, "notes", ()))
    notes = () if callable(notes) else notes  # A model's is a method.
    said = [*(str(each.message) for each in caught), *map(str, notes)]
    return result, " ".join([*said, result] if isinstance(result, str) else said)


def numbers(result):
    """What a user would read from any kind of result."""
    if isinstance(result, pd.DataFrame):
        return result.select_dtypes("number").to_numpy()
    if not isinstance(result, pd.Series):
        for name in ("loglik", "pvalue", "variance", "params", "returns", "table", "labels"):
            if (value := getattr(result, name, None)) is not None:
                return numbers(len(value) if name == "labels" else value)
    return np.asarray(result, dtype=float)


class Cure:
    """`fault` brings a message with these `words`, in parts if they have ``|``. Each of the `cures`
    must silence it, and give finite numbers: those that it `equals`, or that `holds` accepts.
    """

    def __init__(self, words, fault, *cures, equals=None, holds=None):
        self.words, self.fault, self.cures = words.split(" | "), fault, cures
        self.equals, self.holds = equals, holds

    def follow(self):
        said = heard(self.fault)[1]
        assert all(words in said for words in self.words), said
        assert self.cures
        for cure in self.cures:
            result, said = heard(cure)
            assert result is not None and self.words[0] not in said, said
            assert getattr(result, "converged", True)
            if self.holds is not None:
                assert self.holds(result)
            elif self.equals is not None:
                right = self.equals() if callable(self.equals) else self.equals
                np.testing.assert_allclose(numbers(result), numbers(right), rtol=1e-6, atol=1e-9)
            else:
                assert np.isfinite(numbers(result)).all()


def each(cures):
    return pytest.mark.parametrize("cure", cures, ids=[cure.words[0][:50] for cure in cures])
