"""``volpm fit``."""

from typing import Any

import volpm as vp
from volpm.cli import inputs, specs
from volpm.cli.options import Data, Estimation, Output, Spec
from volpm.cli.output import check_targets, deliver


def fit(data: Data, spec: Spec, estimation: Estimation, output: Output) -> None:
    """Estimate a model, and print its report.

    \b
    Examples:
      volpm fit
      volpm fit prices.csv --column Close --model egarch --shocks t
      volpm fit quotes.xlsx --x relative_range:1,2 --mean constant --json
    """
    check_targets(output, [data.file, data.x_file])
    found, read = estimate(data, spec, estimation)
    document = describe(found) | {"data": read.notes}
    deliver(output, [found.summary()], document, coefficients(found))


def estimate(data: Data, spec: Spec, estimation: Estimation) -> tuple[Any, inputs.Inputs]:
    """The fit that the options ask for, and what it read."""
    keywords = specs.fit_keywords(estimation)
    several = not isinstance(specs.one_model(spec), vp.Model)
    read = inputs.read(data, specs.columns_named(spec), several=several)
    return vp.fit(specs.one_model(spec, read.covariates), read.y, read.x, **keywords), read


def describe(found: Any) -> dict[str, Any]:
    """The JSON of a fit."""
    names = ("params", "std_errors", "pvalues", "loglik", "aic", "bic", "nobs", "converged")
    return {
        "model": found.model.label,
        **{name: getattr(found, name) for name in names},
        "cov": found.cov_kind,
        "notes": found.notes,
    }


def coefficients(found: Any) -> Any:
    """The table of a fit."""
    table = found.conf_int().rename_axis("parameter")
    columns = {"estimate": found.params, "std_error": found.std_errors, "pvalue": found.pvalues}
    return table.assign(**columns)[[*columns, *table.columns]]
