import numpy as np
import pytest

import volpm as vp
from tests.inference.size_study import DESIGNS

DESIGN = DESIGNS["t(7), QML"]


@pytest.fixture(scope="session")
def data():
    """GJR returns in which the covariate x matters and w does not."""
    inputs = DESIGN.draw(3000, np.random.default_rng(5))
    params = DESIGN.params | {"pi[x.L1]": 0.08, "pi[w.L1]": 0}
    return vp.simulate(DESIGN.model, params, 3000, **inputs)["returns"], inputs["x"]


@pytest.fixture(scope="session")
def fit(data):
    return vp.fit(DESIGN.model, *data)


@pytest.fixture(scope="session")
def usd():
    return vp.log_returns(vp.datasets.ecb_rates()["USD"])
