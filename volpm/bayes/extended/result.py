"""The fit of a likelihood that has residuals but no step."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NoReturn, cast

import numpy as np
import pandas as pd

from volpm.arguments import whole_number
from volpm.bayes.extended.model import GraphModel
from volpm.models.tree.specification import refuse_graph
from volpm.paths.future import future_mean
from volpm.paths.outlook import MAX_HORIZON, outlook
from volpm.paths.residuals import Residuals, shock_source
from volpm.paths.updating import Track
from volpm.results import frames
from volpm.results.fit import Fit
from volpm.results.forecast import Forecast


@dataclass(frozen=True, eq=False, repr=False)
class GraphFit(Fit):
    """What `volpm.fit_pymc` returns."""

    @property
    def model(self) -> GraphModel:
        return cast(GraphModel, super().model)

    @property
    def returns(self) -> pd.Series | pd.DataFrame:
        if not self.model.source.has_returns:
            self.model.graph.require(["returns"])
        if pool := self.model.source.pool:
            return pd.DataFrame(pool, self._likelihood.sample.index[self.model.source.padding :])
        return super().returns

    @property
    def pit(self) -> pd.Series | pd.DataFrame:
        if not (pool := self.model.source.pool):
            return super().pit
        graph, padding, rows = self.model.graph, self.model.source.padding, []
        for form, names, y in zip(graph.forms, graph.arguments, pool.values(), strict=False):
            arguments = self._likelihood.paths(self._theta, *names)
            rows.append(form.cdf(np.pad(y, (padding, 0)), arguments))
        return self._by_date(np.array(rows), "pit")

    @property
    def std_residuals(self) -> pd.Series | pd.DataFrame:
        return self._by_date(
            self._likelihood.by_series(self._theta, "z")[0, : self.model.pooled], "std_residuals"
        )

    def forecast(
        self,
        horizon: int = 1,
        x: Any = None,
        *,
        method: str | None = None,
        tails: str | None = None,
        paths: int = 10_000,
        seed: Any = 0,
        mean: Any = None,
        given: Any = None,
    ) -> Forecast:
        """That of the graph's one `Process`, around any mean of the user's."""
        horizon = whole_number("horizon", horizon, 1, MAX_HORIZON)
        mean, said = future_mean(self._likelihood.sample.index, mean, horizon)
        likelihood, theta, shift = self.model.forecast_basis(self._theta, mean)
        track, model = Track(likelihood, theta, self.loglik), likelihood.model
        source = shock_source(model, True, self.nobs, method, tails)
        residuals = Residuals.of(model, source, track.shocks)
        ahead = outlook(track.origin, horizon, x, method, paths, seed, residuals, given)
        ahead = replace(ahead.about(shift), notes=(*ahead.notes, *said))
        return Forecast(ahead, likelihood.sample.names, self)

    def update(self, *_: Any, **__: Any) -> NoReturn:
        refuse_graph("An update")

    @property
    def _residuals(self) -> None:
        return None

    def _by_date(self, values: np.ndarray, name: str) -> pd.Series | pd.DataFrame:
        sample, padding = self._likelihood.sample, self.model.source.padding
        return frames.by_series(
            values[:, padding:],
            sample.index[padding:],
            [*self.model.source.pool] or sample.names,
            name,
        )
