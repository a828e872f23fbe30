import numpy as np
import pytest

from volpm.estimation import maxima


@pytest.fixture
def interpreted(monkeypatch):
    """Python runs the search's source, in the place of its machine code."""

    def run(routine):
        def call(*arguments):
            with np.errstate(all="ignore"):
                return routine(*(getattr(value, "record", value) for value in arguments))

        return call

    monkeypatch.setattr(maxima, "native", run)
