"""A model's equations as HTML, with its own lags and covariates written out."""

from html import escape

from volpm.models.core.printing import equation
from volpm.models.families.family import Family, ask
from volpm.models.univariate.declared import Declared


def model_equations(model: Declared) -> list[str]:
    """The returns, the volatility and the shocks, a line each."""
    terms = " + ".join(f"c<sub>{n}</sub> {n}<sub>t</sub>" for n in map(escape, model.multipliers))
    factor = terms and f"exp(({terms}) / 2) "
    reads = terms and "; the recursion reads s<sub>t</sub> z<sub>t</sub> as e<sub>t</sub>"
    return [
        equation("y<sub>t</sub>", *model.mean.equation_html(), "e<sub>t</sub>"),
        ask(model.family, Family.equation_html, model.covariate_terms),
        f"e<sub>t</sub> = {factor}s<sub>t</sub> z<sub>t</sub>, with z<sub>t</sub> ~ "
        f"{escape(type(model.shocks).__name__)} of mean 0 and variance 1{reads}",
    ]
