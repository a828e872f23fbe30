"""The equations of a CCC model as HTML."""

from volpm.models.core.printing import SQUARE, VARIANCE, by_sign, equation, lagged
from volpm.models.equations import model_equations
from volpm.models.multivariate.ccc import CCC


def equations(model: CCC) -> list[str]:
    """The returns and the variances, then the shocks."""
    shocks = "e<sub>t</sub> = s<sub>t</sub> z<sub>t</sub> by series, with Corr(z<sub>t</sub>) = R"
    if model.diagonal:
        own = (line for each in model.own_models for line in model_equations(each)[:2])
        return [*dict.fromkeys(own), shocks]
    news = lagged(by_sign("A", SQUARE, not model.asymmetric), model.family.arch_lags)
    memory = lagged({"B": VARIANCE}, model.family.garch_lags)
    variances = equation(VARIANCE, "&omega;", *news, *memory)
    if not model.full_b:
        variances += ", with B diagonal"
    return ["y<sub>t</sub> = e<sub>t</sub>, a vector", variances, shocks]
