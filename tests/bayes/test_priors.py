"""The default priors as variables of a PyMC model."""

import numpy as np
import pymc as pm
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import integrate, special, stats

import volpm as vp
from tests.bayes.cases import CASES, RV, Y, covariates


def natural_logp(model):
    return remove_value_transforms(model).compile_logp()


def test_the_documented_priors():
    model = vp.Model(vp.GARCH(), covariates=["rv"], mean=vp.Constant(), shocks=vp.StudentT())
    with pm.Model() as built:
        vp.priors(model, Y, {"rv": RV})
    point = {"mu": 0.1, "omega": 0.2, "alpha": [0.6], "beta": [0.7], "pi": [0.3], "nu": 5.0}
    shape = stats.lognorm(1, scale=8)

    def weight(beta):
        return 0.005 + special.expit((np.exp(-0.6 - 0.6**2 / 4 - 0.6**3) + 0.02 - beta) / 0.004)

    expected = (
        stats.norm.logpdf(0.1, scale=2.5 * Y.std())
        + stats.halfnorm.logpdf(0.2, scale=Y.var())
        + stats.halfnorm.logpdf(0.6, scale=0.5)
        + np.log(weight(0.7) / integrate.quad(weight, 0, 1, points=[0.4, 0.45])[0])
        + stats.halfnorm.logpdf(0.3, scale=Y.var() / np.append(RV[:-1], RV.mean()).mean())
        + shape.logpdf(5.0)
        - np.log(shape.cdf(500) - shape.cdf(2.05))
    )
    assert natural_logp(built)(point) == pytest.approx(expected)
    assert built.coords["pi_lag"] == ("rv.L1",)


def test_a_block_is_replaced():
    with pm.Model() as built:
        params = vp.priors(vp.GARCH(arch=2), Y, priors={"alpha": pm.Uniform.dist(0.1, 0.2)})
    draws = pm.draw(params["alpha"], 50, random_seed=1)
    assert draws.shape == (50, 2)
    assert 0.1 < draws.min() < draws.max() < 0.2
    assert built.named_vars_to_dims["alpha"] == ("alpha_lag",)


def test_stationary_cuts_the_untapered_prior_and_changes_nothing_else():
    logp = {}
    for stationary in (False, True):
        with pm.Model() as built:
            flat = None if stationary else {"beta": pm.Uniform.dist(0, 1)}
            params = vp.priors(vp.GJR(), Y, priors=flat, stationary=stationary)
        logp[stationary] = natural_logp(built)
    point = {"omega": 0.1, "alpha_pos": [0.1], "alpha_neg": [0.3], "beta": [0.79]}
    assert logp[True](point) == pytest.approx(logp[False](point))
    point["beta"] = [0.81]
    assert logp[True](point) == -np.inf < logp[False](point)
    up, down, beta = pm.draw([params[k] for k in list(point)[1:]], 200, random_seed=1)
    assert np.mean((up + down) / 2 + beta < 1) > 0.95


@pytest.mark.filterwarnings("ignore::volpm.VolpmWarning")
@pytest.mark.parametrize(
    ("model", "stationary"),
    [(CASES[name][0], name == "garch") for name in CASES]
    + [(vp.Model(vp.GARCH(arch=2, garch=2)), True)],
)
def test_pymc_starts_at_a_finite_density(model, stationary):
    x = covariates(model)
    with pm.Model() as built:
        vp.Process("y", model, vp.priors(model, Y, x, stationary=stationary), x, observed=Y)
    assert np.isfinite(built.compile_logp()(built.initial_point()))


def test_a_binding_constraint_is_announced():
    y = vp.log_returns(vp.datasets.ecb_rates()["USD"])
    with pm.Model(), pytest.warns(vp.VolpmWarning, match="invertible=False"):
        vp.priors(vp.EGARCH(invertible=True), y)


def test_priors_need_a_model():
    with pytest.raises(vp.ModelError, match=r"with pm\.Model"):
        vp.priors(vp.GARCH(), Y)
