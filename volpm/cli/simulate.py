"""``volpm simulate``."""

import secrets
from dataclasses import replace
from typing import Annotated, Any

import volpm as vp
from volpm.cli import inputs, sources, specs
from volpm.cli.options import Accepted, Data, Estimation, Output, Saved, Spec, Texts, option
from volpm.cli.output import check_targets, deliver, say
from volpm.errors import DataError, ModelError
from volpm.notes import Note

Count = int | None


def simulate(
    data: Data,
    spec: Spec,
    estimation: Estimation,
    output: Output,
    param: Annotated[
        Texts,
        option("Simulation", "--param", "NAME=VALUE", "A parameter; without any, they are fitted."),
    ] = None,
    n: Annotated[int, option("Simulation", "--n", "N", "Periods to simulate.")] = 1000,
    burn: Annotated[
        Count, option("Simulation", "--burn", "N", "Periods discarded first; 500 by default.")
    ] = None,
    seed: Annotated[Count, option("Simulation", "--seed", "N", "Fixes the random draws.")] = None,
    saved: Saved = None,
    accept: Accepted = None,
) -> None:
    """Simulate returns as CSV, at given parameters or at those of a fit.

    Covariates take the last N rows of the data.

    \b
    Examples:
      volpm simulate --model garch --param omega=0.1 --param alpha=0.1 \\
          --param beta=0.8 --n 5000 --seed 1
      volpm simulate prices.csv --model egarch --csv simulated.csv
      volpm simulate fit.volpm --json
    """
    if output == Output():
        output = Output(csv="-")
    check_targets(output, [data.file, data.x_file, saved])
    if seed is not None and seed < 0:
        raise ModelError(f"--seed must not be negative, as {seed} is.")
    if param:
        if saved is not None or estimation != Estimation():
            raise ModelError("With --param nothing is estimated or loaded. Drop those options.")
        model, x = _given(data, spec)
        params: Any = specs.assignments("--param", param)
        notes: tuple[str, ...] = ()
    else:
        result, _ = sources.saved_or_estimated(saved, data, spec, estimation, accept=accept or ())
        model, params, x, notes = result.model, result.params, _covariates_of(result), result.notes
        if model.layout.memory:
            params = {**params, "rho": result.correlation.to_numpy()}
        if getattr(result, "time_of_day", None) is not None:
            notes += (Note("data", "The path has no times, and so no pattern within the day."),)
        if hasattr(result, "idata"):
            notes += (Note("posterior", "The path is simulated at the posterior means."),)
    if seed is None:
        seed = secrets.randbelow(10**9)
        say(f"Pass --seed {seed} to repeat these draws.")
    table = vp.simulate(model, params, n, x, seed=seed, burn=burn)
    if table.columns.nlevels > 1:
        table.columns = [" ".join(map(str, levels)) for levels in table.columns]
    table = table.rename_axis("date" if table.index.dtype.kind == "M" else "period")
    document = {"model": model.label, "params": params, "seed": seed, "notes": notes}
    deliver(output, [], document | {"path": table}, table)


def _given(data: Data, spec: Spec) -> tuple[Any, Any]:
    """The model, and any covariates."""
    model, named = specs.one_model(spec), specs.columns_named(spec)
    own = [term for term in specs.own_terms(spec) if term.role != "observed"]
    if named or own or data.x_file:
        read = inputs.read_for(model, data, named, own)
        return specs.one_model(spec, read.covariates), read.x
    if model.width > 1 and data.column:
        named_model = model.changed
        model, data = named_model(series=data.column), replace(data, column=None)
    if data != Data():
        raise DataError("With --param and no covariates, no data are read. Drop one or the other.")
    return model, None


def _covariates_of(result: Any) -> Any:
    """The covariates beside a result's returns, up to the last row that all of them have."""
    import pandas as pd

    sample = result._likelihood.sample
    if any(term.slow for term in sample.terms):
        return sample
    columns = {name: rows[-len(sample) :] for name, rows in sample.history.items()}
    return pd.DataFrame(columns, sample.index).dropna() if columns else None
