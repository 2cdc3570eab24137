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


def subsample(sample: Sample, favour: Callable[[Rows], Array] | None = None) -> Sample:
    """A few thousand rows in memory, weighted to resemble all; or all, if there are few.

    ``favour`` gives each row's relative chance, with mean 1.
    """
    rate = min(PILOT_ROWS / sample.n_rows, 1.0)
    if rate == 1 and sample.local:
        return sample
    chosen = sample.split().collect(functools.partial(_choose, rate, favour))
    return in_memory(sample, Rows.join(chosen))


def in_memory(sample: Sample, rows: Rows) -> Sample:
    """A sample like this one that holds only these rows."""
    counts = {"n_rows": len(rows), "nobs": float(rows.weight.sum()), "source": None}
    return dataclasses.replace(sample, partitions=Local.of([rows]), **counts)  # type: ignore[arg-type]


def _choose(rate: float, favour: Callable[[Rows], Array] | None, rows: Rows) -> Rows:
    chance = rate * (np.ones(len(rows)) if favour is None or rate == 1 else favour(rows))
    chosen = systematic(rows.start, chance)
    kept = rows.take(chosen)
    return dataclasses.replace(kept, weight=kept.weight * rate / np.minimum(chance[chosen], 1))
