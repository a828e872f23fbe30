"""A family's closed forms, equation and conversions hold for its own recursion alone."""

import pytest

import volpm as vp
from tests.theory.samples import OwnGJR, weights
from volpm.models.univariate.equations import model_equations

PARAMS = weights(0.05, 0.15, 0.8)


class Repowered(vp.GJR):
    def exponent(self, p):
        return 1.0


@pytest.mark.parametrize("family", [OwnGJR(), Repowered()], ids=["step", "exponent"])
def test_another_recursion_inherits_nothing(family):
    assert model_equations(vp.Model(family))[1].endswith(f"follows {family.label}")
    assert vp.theory(family, PARAMS).moment(2).holds is None
    for convert in (vp.convert.to_arch, vp.convert.to_agarch):
        with pytest.raises(vp.ModelError, match=type(family).__name__):
            convert(family, PARAMS)


def test_the_same_recursion_inherits_everything():
    class Noted(vp.GJR):
        def notes(self, params, residuals):
            return ["A note."]

    assert model_equations(vp.Model(Noted())) == model_equations(vp.Model(vp.GJR()))
    assert vp.theory(Noted(), PARAMS).moment(2).holds
    assert vp.convert.to_arch(Noted(), PARAMS).params["gamma[1]"] == pytest.approx(0.1)


def test_a_new_recursion_gets_the_hooks_it_declares_and_no_others():
    class Printed(OwnGJR):
        def equation_html(self, covariates):
            return "its own equation"

    assert model_equations(vp.Model(Printed()))[1] == "its own equation"
    with pytest.raises(vp.ModelError, match="arch has no Printed"):
        vp.convert.to_arch(Printed(), PARAMS)
