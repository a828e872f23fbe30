"""Carry the paths of several series over new observations, at fixed parameters."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from volpm.data.calendar import on_one_calendar
from volpm.data.returns import label
from volpm.data.sample import covariate_columns
from volpm.errors import DataError, ModelError
from volpm.paths.origin import Origin
from volpm.paths.updating import advance, continuing, joined
from volpm.qml.joint_likelihood import JointLikelihood


def extended(likelihood: JointLikelihood, theta: np.ndarray, y: Any, x: Any) -> JointLikelihood:
    """The likelihood of the joined sample, which starts exactly as this one does at `theta`."""
    model, unread = likelihood.model, likelihood.unread
    if isinstance(y, pd.Series) and set(model.names) <= set(map(str, y.index)):
        y = y.to_frame().T  # one row of a frame
    calendar = on_one_calendar(y, model.names, likelihood.common_dates, continuing=True)
    if unread is not None and calendar.labelled and not unread.isin(calendar.dates).all():
        raise DataError(
            f"The returns of {label(unread[0])} were incomplete, so they have not been read yet. "
            "Start the new rows there."
        )
    covariates = covariate_columns(x)
    if covariates and not any(own.terms for own in model.own_models):
        raise ModelError("x was given, but the model has no covariates. Drop x.")
    if calendar.labelled:
        covariates = {name: calendar.beside(name, c) for name, c in covariates.items()}
    own = []
    for k, (item, part) in enumerate(zip(likelihood.own, model.layout.equations, strict=True)):
        mine = theta[part][: len(item.model.labels)]
        returns = calendar.series(k) if calendar.labelled else calendar.values[k]
        piece = advance(Origin.of(item, mine), returns, covariates if item.model.terms else None)[1]
        own.append(continuing(item, mine, joined([item.sample, piece])))
    notes = tuple(dict.fromkeys([*likelihood.notes, *calendar.notes]))
    return replace(likelihood, own=tuple(own), notes=notes, unread=calendar.unread)
