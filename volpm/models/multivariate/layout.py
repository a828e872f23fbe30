"""The parameters of several series as one labelled vector."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from volpm.errors import ModelError, unknown_name
from volpm.models.core.correlation import Correlation
from volpm.models.core.layout import Layout
from volpm.models.core.parameter import Parameter

CORRELATION = Parameter("rho", lower=-1, upper=1, strict=True, role="correlation")
DYNAMIC = (
    *(Parameter(f"dcc_{n}", lower=0, upper=1, strict="upper", role="correlation") for n in "abg"),
    Parameter("dcc_nu", lower=2.05, upper=500, role="correlation"),
)
CONSTANT_NU = replace(DYNAMIC[-1], name="ccc_nu")


class Spillover(NamedTuple):
    """A coefficient of `block` on another series, `lag` periods ago."""

    block: str
    source: int
    lag: int


class Cell(NamedTuple):
    """Where a parameter stands: the matrix of its block and lag, its row and its column."""

    block: str
    lag: int | str | None
    target: int
    source: int


def _apart(block: Parameter) -> Parameter:
    """The correlations are called ``rho``, so a margin's block of that name is ``own_rho``."""
    return replace(block, name="own_rho") if block.name == "rho" else block


class JointLayout(Layout):
    """Each equation's own parameters and then its spillovers; from `first` on, the scalars
    that are `joining`, and last any constant correlations by row.

    Besides labels and blocks, `positions` has the groups ``"JPY->USD"``, ``"JPY->*"``,
    ``"*->USD"`` and ``"spillovers"``.
    """

    def __init__(
        self,
        series: Sequence[str],
        own: Sequence[Layout],
        spillovers: Sequence[list[Spillover]],
        joining: Sequence[Parameter],
    ) -> None:
        self.series, self.joining = tuple(series), {block.name: block for block in joining}
        cells, owners = [], []
        for target, (layout, terms) in enumerate(zip(own, spillovers, strict=True)):
            blocks = {name: _apart(block) for name, block in layout.blocks.items()}
            for block in blocks.values():
                cells += [Cell(block.name, lag, target, target) for lag in block.lags or [None]]
            cells += [Cell(term.block, term.lag, target, term.source) for term in terms]
            owners += [
                *(blocks[block.name] for block in layout.owners),
                *(Parameter(term.block, lower=0, role="spillover") for term in terms),
            ]
        ends = accumulate(
            (len(a) + len(b) for a, b in zip(own, spillovers, strict=True)), initial=0
        )
        self.equations = [slice(*pair) for pair in pairwise(ends)]
        self._own = [(at.start, layout) for at, layout in zip(self.equations, own, strict=True)]
        self.derived = tuple(first + k for first, layout in self._own for k in layout.derived)
        self.equation_cells, self.first = tuple(cells), len(cells)
        self.owners = (*owners, *joining, *self._correlations())
        self.blocks = {block.name: block for block in self.owners}
        self.lower = np.array([block.lower for block in self.owners], dtype=float)
        self.upper = np.array([block.upper for block in self.owners], dtype=float)

    def _correlations(self) -> list[Parameter]:
        self.correlation = Correlation(self.series, self.first + len(self.joining))
        return [CORRELATION] * len(self.correlation.pairs[0])

    def __len__(self) -> int:
        return len(self.owners)

    def completed(self, values: Sequence[Any]) -> list[Any]:
        values = list(values)
        for first, layout in self._own if self.derived else ():
            values[first : first + len(layout)] = layout.completed(values[first:][: len(layout)])
        return values

    @cached_property
    def cells(self) -> tuple[Cell, ...]:
        pairs = np.transpose(self.correlation.pairs).tolist() if self.correlation else []
        scalars = (Cell(name, None, 0, 0) for name in self.joining)
        return (*self.equation_cells, *scalars, *(Cell("rho", None, *pair) for pair in pairs))

    @cached_property
    def labels(self) -> tuple[str, ...]:  # type: ignore[override]
        labels = tuple(map(self._label, self.cells))
        label, count = Counter(labels).most_common(1)[0]
        if count > 1:
            raise ModelError(f"Two parameters would be called {label}. Simplify the series' names.")
        return labels

    def entries(self, positions: Sequence[int]) -> list[str]:
        """What the labels at these positions have in brackets."""
        return [self.labels[k].partition("[")[2][:-1] for k in positions]

    def _label(self, cell: Cell) -> str:
        target, source = self.series[cell.target], self.series[cell.source]
        if cell.block in self.joining:
            return cell.block
        if cell.block == "rho":
            return f"rho[{target},{source}]"
        where = target if target == source else f"{source}->{target}"
        return f"{cell.block}[{where}{'' if cell.lag is None else f',{cell.lag}'}]"

    @cached_property
    def positions(self) -> dict[str, tuple[int, ...]]:  # type: ignore[override]
        groups = defaultdict(list)
        for k, (label, cell) in enumerate(zip(self.labels, self.cells, strict=True)):
            target, source = self.series[cell.target], self.series[cell.source]
            names = [label, cell.block]
            if cell.block == "rho":
                names.append(f"rho[{source},{target}]")
            elif source != target:
                names += ["spillovers", f"{source}->{target}", f"{source}->*", f"*->{target}"]
            for name in dict.fromkeys(names):
                groups[name].append(k)
        return {name: tuple(positions) for name, positions in groups.items()}

    def find(self, name: str) -> tuple[int, ...]:
        if (name == "spillovers" or "->" in str(name)) and "spillovers" not in self.positions:
            raise ModelError("A diagonal model has no spillovers. Fit vp.CCC() instead.")
        return super().find(name)

    def matrix(self, theta: np.ndarray, block: str, lag: int) -> np.ndarray:
        """One of `matrices`, as a user asks for it."""
        lagged = dict.fromkeys(c.block for c in self.equation_cells if isinstance(c.lag, int))
        if block not in lagged:
            raise ModelError(unknown_name("block with lags", block, lagged))
        if lag not in (matrices := self.matrices(theta, block)):
            raise ModelError(f"{block} has the lags {list(matrices)}, not {lag!r}.")
        return matrices[lag]

    def matrices(self, theta: np.ndarray, block: str) -> dict[Any, np.ndarray]:
        """A block as a matrix for each lag; the entry (i, j) is the effect of series j on i."""
        size = len(self.series)
        matrices: dict[Any, np.ndarray] = defaultdict(lambda: np.zeros((size, size)))
        for cell, value in zip(self.equation_cells, theta, strict=False):
            if cell.block == block:
                matrices[cell.lag][cell.target, cell.source] = value
        return dict(matrices)

    def assign(self, params: Any, what: str = "params") -> dict[int, float]:
        """A block may also be a mapping by series, a matrix, or a matrix for each lag."""
        if hasattr(params, "items"):
            params = {
                name: self._flat(name, value, what)
                if name in self.blocks and name not in self.joining
                else value
                for name, value in params.items()
            }
        return super().assign(params, what)

    def _flat(self, block: str, value: Any, what: str) -> Any:
        size, subject = len(self.series), f"{what}[{block!r}]"
        cells = [self.cells[k] for k in self.positions[block]]
        lags = list(dict.fromkeys(cell.lag for cell in cells))
        try:
            values = np.asarray(self.in_order(value, subject), dtype=float)
        except (TypeError, ValueError) as error:
            if isinstance(error, ModelError):
                raise
            raise ModelError(f"{subject} must hold numbers, not {value!r:.60}.") from None
        full = any(cell.target != cell.source for cell in cells)
        if not values.ndim and full and block != "rho" and values:
            raise ModelError(
                f"{subject} is one number for own effects and spillovers alike. Give a {size} by "
                f"{size} matrix, or one number for each series if there are no spillovers."
            )
        if values.shape == (size,) and len(lags) == 1 and block != "rho":
            values = np.diag(values)
        elif not values.ndim or (values.shape == (len(cells),) and not hasattr(value, "keys")):
            return values
        if (1,) * (3 - values.ndim) + values.shape != (len(lags), size, size):
            each = f", for each of {len(lags)} lags" if len(lags) > 1 else ""
            raise ModelError(
                f"{subject} has the shape {values.shape}. Give a {size} by {size} matrix{each}, "
                "or give its entries by label."
            )
        rest = values.reshape(-1, size, size).copy()
        where = tuple(np.array([(lags.index(c.lag), c.target, c.source) for c in cells]).T)
        entries = rest[where]
        if block == "rho":
            if not np.allclose(rest[0], rest[0].T) or not np.allclose(rest[0].diagonal(), 1):
                raise ModelError(f"{subject} must be symmetric, with ones on its diagonal.")
            return entries
        rest[where] = 0
        if rest.any():
            raise ModelError(
                f"{subject} has entries that this model holds at zero. Make them zero, or change "
                "the model: A is full unless diagonal= is set, and B is full with full_b=True."
            )
        return entries

    def in_order(self, value: Any, subject: str) -> Any:
        """Mappings, Series and frames go by their names, not by their order."""
        if not hasattr(value, "keys"):
            return value
        named = {str(name): entry for name, entry in value.items()}
        if set(named) != set(self.series):
            raise ModelError(
                f"{subject} names {', '.join(named)}, but the series are "
                f"{', '.join(self.series)}. Use those names."
            )
        entries = np.array([self.in_order(named[name], subject) for name in self.series])
        return entries.T if hasattr(value, "columns") else entries

    def vector(self, params: Mapping[str, Any]) -> np.ndarray:
        theta = super().vector(params)
        self._check_joining(theta)
        return theta

    def _check_joining(self, theta: np.ndarray) -> None:
        assert self.correlation
        if not np.linalg.eigvalsh(self.correlation.matrix(theta))[0] > 1e-12:
            raise ModelError(
                "These correlations do not form a positive definite matrix, so no series can "
                "have them. Shrink them toward zero."
            )


class DynamicLayout(JointLayout):
    """Each margin's parameters, and then those of `DYNAMIC` that are `used`.

    In a `tied` model every ``alpha`` is ``dcc_a``, and every ``beta`` is ``dcc_b``.
    """

    def __init__(
        self, series: Sequence[str], own: Sequence[Layout], used: Sequence[int], tied: bool
    ) -> None:
        super().__init__(series, own, [[]] * len(own), [DYNAMIC[k] for k in used])
        at = {name: k for k, name in enumerate(self.joining, self.first)}
        self.news = tuple(at[name] for name in ("dcc_a", "dcc_g") if name in at)
        self.memory = (at["dcc_b"],)
        sources = {"slope": at["dcc_a"], "memory": at["dcc_b"]} if tied else {}
        roles = enumerate(block.role for block in self.owners)
        self.copies = {k: sources[role] for k, role in roles if role in sources}

    def _correlations(self) -> list[Parameter]:
        return []

    def find(self, name: str) -> tuple[int, ...]:
        if name == "rho":
            raise ModelError(
                "The target is no parameter: a fit or a filter takes it from the sample. Drop "
                "'rho'."
            )
        return Layout.find(self, name)

    def vector(self, params: Mapping[str, Any]) -> np.ndarray:
        if self.copies and hasattr(params, "items"):
            given = self.checked(params)
            for k, source in self.copies.items():
                if (
                    source in given
                    and abs(given.setdefault(k, given[source]) - given[source]) > 1e-9
                ):
                    raise ModelError(
                        f"In BEKK {self.owners[k].name} is {self.labels[source]}. Leave it out."
                    )
            params = {self.labels[k]: value for k, value in given.items()}
        return super().vector(params)

    def _check_joining(self, theta: np.ndarray) -> None:
        if not theta[self.first] + theta[self.first + 1] < 1 + 1e-12:
            raise ModelError("dcc_a + dcc_b must not exceed 1. Lower one of them.")
