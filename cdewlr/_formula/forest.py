"""The boosted trees behind ``trees()``, once they are grown: their forecasts for any rows."""

from __future__ import annotations

import collections
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._data import gaps, intake
from cdewlr._data.labels import Level, Levels
from cdewlr._formula.expression import Expression
from cdewlr._typing import Array

_RECENT = 8  # batches of rows whose forecasts are kept, since each term asks for them in turn


def lightgbm() -> Any:
    try:
        import lightgbm
    except ImportError as error:
        raise ImportError(
            'trees() needs LightGBM: pip install ".[trees]" in the checkout, or pip install '
            "lightgbm."
        ) from error
    return lightgbm


@dataclass(frozen=True, eq=False)
class Inputs:
    """The trees' covariates, each with its levels; or with None, if it is a number or a date."""

    levels: Mapping[str, tuple[Level, ...] | None]

    @functools.cached_property
    def _known(self) -> dict[str, Levels]:
        return {name: Levels(own) for name, own in self.levels.items() if own is not None}

    def __call__(self, frame: pd.DataFrame) -> Array:
        """One row a row. A gap in a number is NaN, and so is a label that the fit did not see."""
        out = np.empty((len(frame), len(self.levels)))
        for k, name in enumerate(self.levels):
            if name in self._known:
                codes, found = pd.factorize(frame[name])
                numbers = np.array(self._known[name].find(found))
                out[:, k] = np.where(numbers < 0, np.nan, numbers)[codes]
            else:
                out[:, k] = intake.numbers_or_days(frame[name])
            if gaps.flag(name) in frame.columns:
                out[frame[gaps.flag(name)].to_numpy(dtype=bool), k] = np.nan
        return out


@dataclass(frozen=True, eq=False)
class GroupFolds:
    """The ``fold`` of each group of a random effect. ``groups`` has their ``inputs``, one a row."""

    inputs: Inputs
    groups: Array
    fold: Array

    @functools.cached_property
    def _index(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays(self.groups.T)

    def __call__(self, frame: pd.DataFrame) -> Array:
        """Each row's fold, or -1 if its group is new."""
        if not set(self.inputs.levels) <= set(frame.columns):
            return np.full(len(frame), -1)
        place = self._index.get_indexer(pd.MultiIndex.from_arrays(self.inputs(frame).T))
        return np.append(self.fold, -1)[place]


@dataclass(frozen=True, eq=False)
class Forest:
    """``text`` is LightGBM's own, for each forecast and each fold in turn, between zero bytes.

    A training row gets the forecasts of the boosters that did not see it. So does a new row of a
    group in ``group_folds``, since the others have learned some of that group's random effect. Any
    other row gets the folds' average, plus ``shift``. ``folds`` is their number.
    """

    inputs: Inputs
    text: Array
    folds: int
    shift: Array
    group_folds: GroupFolds | None = None

    @functools.cached_property
    def boosters(self) -> list[Any]:
        texts = self.text.tobytes().decode().split("\0")
        return [lightgbm().Booster(model_str=text) for text in texts]

    @functools.cached_property
    def _memory(self) -> tuple[list[Any], collections.deque[Any]]:
        """Rows' hashes with their forecasts: those kept for good, and the latest."""
        return [], collections.deque(maxlen=_RECENT)

    def remember(self, x: Array, fold: Array, forecasts: Array, for_good: bool = False) -> None:
        keys, first = np.unique(_hashes(x, fold), return_index=True)
        self._memory[not for_good].append((keys, forecasts[:, first]))

    def __call__(self, frame: pd.DataFrame) -> Array:
        """(forecasts, rows)."""
        x, n = self.inputs(frame), len(frame)
        if gaps.FOLD in frame.columns:
            fold = frame[gaps.FOLD].to_numpy()
        else:
            fold = self.group_folds(frame) if self.group_folds else np.full(n, -1)
        out, wanted = np.full((len(self.shift), n), np.nan), _hashes(x, fold)
        for keys, known in [*self._memory[0], *self._memory[1]]:
            place = np.searchsorted(keys[:-1], wanted)
            found = keys[place] == wanted
            out[:, found] = known[:, place[found]]
        if (todo := np.isnan(out[0])).any():
            out[:, todo] = self._evaluate(x[todo], fold[todo])
            self.remember(x, fold, out)
        return out

    def _evaluate(self, x: Array, fold: Array) -> Array:
        out, share = np.outer(self.shift, fold < 0), np.where(fold < 0, 1 / self.folds, 1)
        for number, booster in enumerate(self.boosters):
            forecast, own = divmod(number, self.folds)
            if (rows := (fold == own) | (fold < 0)).any():
                out[forecast, rows] += share[rows] * raw_forecast(booster, x[rows])
        return out

    def expression(self, name: str, number: int, columns: tuple[str, ...]) -> Expression:
        source = f"_forest(_frame)[{number}]"
        return Expression(name, source, columns, simple=True, names={"_forest": self})


def raw_forecast(booster: Any, x: Array) -> Array:
    return booster.predict(x, raw_score=True, num_threads=1)


def _hashes(x: Array, fold: Array) -> Array:
    mixed = fold.astype(np.uint64)
    for column in x.T:
        mixed = pd.util.hash_array(mixed ^ np.ascontiguousarray(column).view(np.uint64))
    return mixed


def is_forecast(expression: Expression) -> bool:
    return isinstance(expression.names.get("_forest"), Forest)
