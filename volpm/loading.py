"""Open whatever a result's ``save`` method wrote."""

from __future__ import annotations

from typing import Any

from volpm.errors import VolpmError
from volpm.io.archive import container as archive
from volpm.models.lowering import as_model
from volpm.results import formats
from volpm.results.fit import Filtered, Fit
from volpm.results.formats.specs import handed_families, newer, restore_spec


def load(path: archive.FilePath, *, family: Any = None) -> Any:
    """Open a fit, a filtered or updated path, a posterior, a panel or a backtest that was saved.

    No code in the file is run, and nothing is estimated again.

    Parameters
    ----------
    path : str or path
    family : Family, Recursion, ShockLaw or a list of them, optional
        Whatever the model has of your own. It must give the likelihood that was saved.

    Raises
    ------
    DataError
        If the file is damaged, is something else, or comes from a newer release.
    ModelError
        If the model needs a family of your own, and `family` is missing or is another.

    Examples
    --------
    >>> import tempfile
    >>> import volpm as vp
    >>> y = vp.log_returns(vp.datasets.ecb_rates()["USD"])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     vp.fit(vp.GJR(), y).save(f"{folder}/usd.volpm")
    ...     load(f"{folder}/usd.volpm").model.family.label
    'GJR(1,1)'
    """
    families, document = handed_families(family), archive.read(path)
    try:
        if document["kind"] not in ("univariate", "joint", "posterior", "panel", "backtest"):
            raise newer(f"a result of the kind {document['kind']!r}")
        model = as_model(restore_spec(document["model"], families))
        if document["kind"] == "posterior":
            from volpm.bayes.posterior.result import Posterior
            from volpm.bayes.posterior.saving import restore

            return Posterior(*restore(document, model))
        if document["kind"] == "panel":
            from volpm.studies.panel import Panel

            return Panel._restored(document, model)
        if document["kind"] == "backtest":
            from volpm.studies.backtesting import Backtest
            from volpm.studies.saving import restore_backtest

            return Backtest(*restore_backtest(document, model))
        track, estimate, kind = formats.restore_path(document, model)
        season = formats.restore_season(document)
        return (
            Fit._of(estimate, kind, season)
            if estimate and not track.chain
            else Filtered(track, estimate, kind, season)
        )
    except VolpmError:
        raise
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise archive.damaged(path, cause) from error
