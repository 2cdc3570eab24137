"""``exposure=`` in a prediction: the rows, with these values in the exposure's column."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from cdewlr._building.link import exposures
from cdewlr._data import intake
from cdewlr._data.alignment import Selection
from cdewlr._data.rows import check_exposure
from cdewlr._data.sample import Sample
from cdewlr._models.specification import Specification
from cdewlr._runtime.partitions import Local
from cdewlr.exceptions import CDEError, DataError, UnsupportedError


def _column(spec: Specification) -> str:
    if (name := spec.sample_summary.roles.exposure) is None:
        raise CDEError(
            "The model was built without exposure=. For an offset, set its column in the data."
        )
    if not exposures(spec):
        raise CDEError(f"The formula uses the exposure {name!r} too, so set it in the data.")
    return name


def _is_number(exposure: Any) -> bool:
    return isinstance(exposure, int | float | np.number)


def in_table(spec: Specification, exog: Any, exposure: Any) -> Any:
    """``exposure`` is a number, a column's name, or a value for each row of the table."""
    name = _column(spec)
    if intake.is_dask(exog):
        if not (_is_number(exposure) or isinstance(exposure, str)):
            raise UnsupportedError("With a Dask DataFrame, exposure= is a number or a column.")
        intake.check_columns([exposure] * isinstance(exposure, str), exog.columns)
        return exog.assign(**{name: exog[exposure] if isinstance(exposure, str) else exposure})
    table = intake.as_frame(exog, [*spec.design.kinds, *spec.design.response.columns])
    if not _is_number(exposure):
        exposure = Selection.all_of(table).values(exposure, "exposure").array
    return table.assign(**{name: exposure})


def in_sample(spec: Specification, sample: Sample, exposure: Any) -> Sample:
    """The same for the training rows, which are in memory."""
    name, rows = _column(spec), sample.whole("exposure= for the training rows")
    if not _is_number(exposure):
        exposure = sample.selection().values(exposure, "exposure").array
    frame, complete = intake.new_rows(rows.frame.assign(**{name: exposure}), {name: "numbers"})
    if not complete.all():
        raise DataError("exposure= must have a value for every training row.")
    check_exposure(frame, name, rows.index)
    rows = dataclasses.replace(rows, frame=rows.frame.assign(**{name: frame[name].to_numpy()}))
    return dataclasses.replace(sample, partitions=Local.of([rows]))
