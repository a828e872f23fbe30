"""Results in a file that holds no code. docs/saving.md defines the format."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from volpm.errors import VolpmError
from volpm.io.archive import container as archive
from volpm.results.formats.specs import handed_families, newer, restore_spec

__all__ = ["load", "save"]

#: The module that describes and restores each kind of result. Each is loaded only when needed.
_KINDS = {
    "univariate": "volpm.results.formats.univariate",
    "joint": "volpm.results.formats.joint",
    "posterior": "volpm.bayes.saving",
}


def save(result: Any, path: archive.FilePath) -> None:
    """Write any result that has the method ``save``."""
    from volpm.results.filtered import Filtered
    from volpm.results.joint_filtered import JointFiltered

    classes = {"univariate": Filtered, "joint": JointFiltered, "posterior": object}
    kind = next(kind for kind, base in classes.items() if isinstance(result, base))
    archive.write(path, {"kind": kind, **import_module(_KINDS[kind]).describe(result)})


def load(path: archive.FilePath, *, family: Any = None) -> Any:
    """Open a fit, a filtered or updated path or a posterior that its ``save`` method wrote.

    No code in the file is run, and nothing is estimated again.

    Parameters
    ----------
    path : str or path
    family : Family or list of Family, optional
        Your own family, if the model has one. It must give the likelihood that was saved.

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
        if document["kind"] not in _KINDS:
            raise newer(f"a result of the kind {document['kind']!r}")
        model = restore_spec(document["model"], families)
        return import_module(_KINDS[document["kind"]]).restore(document, model)
    except VolpmError:
        raise
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise archive.damaged(path, cause) from error
