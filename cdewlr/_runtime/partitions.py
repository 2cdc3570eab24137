"""Data in pieces. A pass maps a function over the pieces and gathers what it returns."""

from __future__ import annotations

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from cdewlr._runtime.jobs import job, run
from cdewlr._typing import Array

T = TypeVar("T")
R = TypeVar("R")

PARTITION_ROWS = 65_536  # few enough to share out evenly; enough to hide a task's overhead
GOLDEN = (np.sqrt(5) - 1) / 2  # its multiples spread over (0, 1) more evenly than random draws


class Partitions(ABC, Generic[T]):
    """Pieces that live in this process or on Dask workers."""

    @abstractmethod
    def collect(self, function: Callable[[T], R]) -> list[R]:
        """The function's value on each piece, in order."""

    @abstractmethod
    def map(self, function: Callable[..., R], *each: Sequence[Any]) -> Partitions[R]:
        """New pieces, made on demand. ``each`` holds further arguments, one a piece."""

    @abstractmethod
    def select(self, which: Sequence[int]) -> Partitions[T]:
        """Some of the pieces."""

    @abstractmethod
    def keep(self, nbytes: float = 0) -> Partitions[T]:
        """Store the pieces where they are made, if ``nbytes`` in all is affordable."""

    def total(self, function: Callable[[T], Any]) -> Any:
        """The sum over pieces. Its order is fixed, so threads do not change the result."""
        return functools.reduce(operator.add, self.collect(function))

    def first(self, function: Callable[[T], R]) -> R:
        return self.select([0]).collect(function)[0]


class Local(Partitions[T]):
    """Pieces in this process, worked on by the job's threads."""

    _AFFORDABLE = 2**31  # bytes; past this, pieces are made afresh at each pass

    def __init__(self, makers: Sequence[Callable[[], T]], stored: bool = False) -> None:
        self._makers, self.stored = makers, stored

    @classmethod
    def of(cls, pieces: Sequence[T]) -> Local[T]:
        return cls([functools.partial(_same, piece) for piece in pieces], stored=True)

    def collect(self, function: Callable[[T], R]) -> list[R]:
        return run(lambda make: function(make()), self._makers)

    def total(self, function: Callable[[T], Any]) -> Any:
        """A few pieces at a time, since each one's value may be a large matrix."""
        with job() as work:
            step = 4 * work.threads
        batches = (self._makers[k : k + step] for k in range(0, len(self._makers), step))
        values = (value for some in batches for value in Local(some).collect(function))
        return functools.reduce(operator.add, values)

    def map(self, function: Callable[..., R], *each: Sequence[Any]) -> Local[R]:
        arguments = zip(self._makers, *each, strict=True)
        return Local([functools.partial(_apply, function, *given) for given in arguments])

    def select(self, which: Sequence[int]) -> Local[T]:
        return Local([self._makers[i] for i in which])

    def keep(self, nbytes: float = 0) -> Local[T]:
        return self if nbytes > self._AFFORDABLE else Local.of(self.pieces())

    def keep_share(self, share: float) -> Local[T]:
        """Store this share of the pieces. The others are made afresh at each pass."""
        count = int(share * len(self._makers))
        return Local([*Local(self._makers[:count]).keep()._makers, *self._makers[count:]])

    def pieces(self) -> list[T]:
        return self.collect(_same)


def _same(piece: T) -> T:
    return piece


def _apply(function: Callable[..., R], make: Callable[[], Any], *arguments: Any) -> R:
    return function(make(), *arguments)


def split(n: int, width: int = 8) -> list[slice]:
    """Equal slices of ``n`` rows, each row costing ``width``: one if that is little work.

    The slices do not depend on the number of threads, so neither does any sum over them.
    """
    most = int(np.clip(2**21 // width, 2048, PARTITION_ROWS))
    count = 1 if n * width <= 2**17 else 2 * -(-n // (2 * most))
    edges = np.linspace(0, n, count + 1).astype(int).tolist()
    return [slice(a, b) for a, b in zip(edges[:-1], edges[1:], strict=True)]


def systematic(start: int, chance: Array) -> Array:
    """Choose rows with these chances, by their numbers alone, which count from ``start``."""
    draw = np.arange(start, start + len(chance)) * GOLDEN
    return np.flatnonzero(draw - np.floor(draw) < chance)
