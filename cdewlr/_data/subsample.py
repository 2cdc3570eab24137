"""A few thousand of the training rows, in memory, on which choices can be tried cheaply."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._runtime.partitions import Local, systematic
from cdewlr._typing import Array

PILOT_ROWS = 3_000  # enough to tell transforms and shapes apart, to about 0.002 nats a row
_SPARE = 1_000  # repeats of rows that are listed for each one that is kept, at most


def subsample(sample: Sample, favour: Callable[[Rows], Array] | None = None) -> Sample:
    """The pilot sample: a few thousand rows in memory, weighted to resemble all; or all, if few.

    A frequency weight counts as that many rows. ``favour`` gives each row's relative chance, with
    mean 1.
    """
    repeated = sample.roles.freq_weights is not None
    rate = min(PILOT_ROWS / (sample.nobs if repeated else sample.n_rows), 1.0)
    if rate == 1 and sample.local and sample.n_rows >= sample.nobs * repeated:
        return sample
    pieces = sample.split()
    counts = pieces.collect(lambda rows: rows.weight.sum() if repeated else len(rows))
    choose = functools.partial(_choose, rate, repeated, favour if rate < 1 else None)
    chosen = pieces.map(choose, np.cumsum([0, *counts[:-1]]).tolist()).collect(lambda rows: rows)
    return in_memory(sample, Rows.join(chosen))


def in_memory(sample: Sample, rows: Rows) -> Sample:
    """A sample like this one that holds only these rows."""
    counts = {"n_rows": len(rows), "nobs": float(rows.weight.sum()), "source": None}
    return dataclasses.replace(sample, partitions=Local.of([rows]), **counts)  # type: ignore[arg-type]


def _choose(
    rate: float, repeated: bool, favour: Callable[[Rows], Array] | None, rows: Rows, before: float
) -> Rows:
    """``before`` counts the rows of earlier partitions."""
    chance = rate * (np.ones(len(rows)) if favour is None else favour(rows))
    row, weight = np.arange(len(rows)), rows.weight
    if repeated:  # very many repeats are first thinned evenly, to bound the memory
        step = max(1, int(1 / chance.max() / _SPARE))
        places = np.arange(-before % step, weight.sum(), step)
        row, weight = np.searchsorted(weight.cumsum(), places, "right"), np.ones(len(rows))
        rate, chance = rate * step, chance * step
    row = row[systematic(int(before), chance[row])]
    kept = rows.take(row)
    return dataclasses.replace(kept, weight=weight[row] * rate / np.minimum(chance[row], 1))
