"""``volpm fit``."""

from typing import Annotated, Any

import volpm as vp
from volpm.cli import inputs, sources, specs
from volpm.cli.options import Data, Dropped, Estimation, Output, Seasonal, Spec, Text, option
from volpm.cli.output import check_targets, deliver, say, write_csv
from volpm.errors import ModelError

Count = int | None


def fit(
    data: Data,
    spec: Spec,
    estimation: Estimation,
    output: Output,
    save: Annotated[
        Text, option("Output", "--save", "FILE", "Keep the result, for 'volpm forecast'.")
    ] = None,
    report: Annotated[
        Text, option("Output", "--report", "FILE", "Write one HTML page, with pictures.")
    ] = None,
    volatility: Annotated[
        Text, option("Output", "--volatility", "FILE", "Write the volatility by date, as CSV.")
    ] = None,
    time_of_day: Seasonal = False,
    drop: Dropped = None,
    bayes: Annotated[
        bool, option("Posterior", "--bayes", None, "Also sample the posterior, and compare.")
    ] = False,
    draws: Annotated[Count, option("Posterior", "--draws", "N", "Draws in each chain.")] = None,
    chains: Annotated[Count, option("Posterior", "--chains", "N", "Markov chains.")] = None,
    seed: Annotated[Count, option("Posterior", "--seed", "N", "Fixes the draws.")] = None,
) -> None:
    """Estimate a model, and print its report.

    \b
    Examples:
      volpm fit
      volpm fit prices.csv --column Close --model egarch --shocks t
      volpm fit quotes.xlsx --x relative_range:1,2 --mean constant --json
      volpm fit prices.csv --report report.html --save fit.volpm
      volpm fit --model ccc --column USD --column GBP
      volpm fit prices.csv --bayes
    """
    check_targets(output, [data.file, data.x_file], save, report, volatility)
    sampling = {"draws": draws, "chains": chains, "random_seed": seed}
    sampling = {name: value for name, value in sampling.items() if value is not None}
    if sampling and not bayes:
        raise ModelError("--draws, --chains and --seed are for the posterior. Add --bayes.")
    if bayes and estimation.target_variance:
        raise ModelError("A posterior has no variance target. Drop --target-variance or --bayes.")
    if time_of_day and bayes and save is not None:
        raise ModelError("A saved posterior does not keep the time of day. Drop --save or --bayes.")
    result, read = sources.estimated(data, spec, estimation, time_of_day, drop or (), bayes)
    summaries, table = [result.summary()], _coefficients(result)
    document, posterior = _describe(result) | {"data": read.notes}, None
    if bayes:
        posterior = _sample(result, read, estimation, sampling)
        comparison = vp.compare(result, posterior)
        summaries += [posterior.summary(), comparison.summary()]
        drawn = posterior.table().assign(agree=comparison.table["agree"])
        notes = tuple(dict.fromkeys([*posterior.notes, *comparison.notes]))
        document["posterior"] = {**dict(drawn.items()), "notes": notes}
        table = table.join(drawn.add_prefix("posterior_"))
    if save is not None:
        (result if posterior is None else posterior).save(save)
        say(f"Saved the {'posterior' if bayes else 'fit'} to {save}.")
    if volatility is not None:
        path = result.volatility if result.model.width > 1 else result.volatility.to_frame()
        write_csv(volatility, path.rename_axis(path.index.name or "period"))
        say(f"Wrote the volatility to {volatility}.")
    if report is not None:
        from volpm.plots.report import write_report

        write_report(report, result, summaries, read.notes, posterior)
        say(f"Wrote the report to {report}.")
    deliver(output, summaries, document, table)


def _sample(result: Any, read: inputs.Inputs, estimation: Estimation, sampling: dict) -> Any:
    given = specs.fit_keywords(estimation)
    shared = {
        name: given[name] for name in ("start", "skip", "fixed", "stationary") if name in given
    }
    several, y = result.model.width > 1, read.y
    if result.time_of_day is not None:
        y = result.time_of_day.remove(y)
    return vp.sample(result.model, y, read.x, common_dates=several, **shared, **sampling)


def _describe(result: Any) -> dict[str, Any]:
    names = ("params", "std_errors", "pvalues", "loglik", "aic", "bic", "nobs", "converged")
    return {
        "model": result.model.label,
        **{name: getattr(result, name) for name in names},
        "cov": result.cov_kind,
        "notes": result.notes,
    }


def _coefficients(result: Any) -> Any:
    table = result.conf_int().rename_axis("parameter")
    columns = {"estimate": result.params, "std_error": result.std_errors, "pvalue": result.pvalues}
    return table.assign(**columns)[[*columns, *table.columns]]
