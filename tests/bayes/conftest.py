import pytensor
import pytest


@pytest.fixture(autouse=True)
def interpreted():
    """Graphs run op by op unless a test names a back end: compiling each would take minutes."""
    from volpm.bayes.evaluating import INTERPRETED

    with pytensor.config.change_flags(cxx="", mode=INTERPRETED):
        yield
