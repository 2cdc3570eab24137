"""The one door for labels: which of a fit's levels a value is, however it is spelt."""

from __future__ import annotations

import contextlib
import functools
import re
import unicodedata
from collections.abc import Hashable, Iterable
from decimal import Decimal

import numpy as np
import pandas as pd

from cdewlr._data import text

Level = str | int | float
_MARKUP = re.compile(r"[\u200b\ufeff]|\x1b\[[\d;]*m|</?(b|i|em|strong|span|p|br)\b[^>]*>")
_DAY_OR_MONTH_FIRST = re.compile(r"(0?[1-9]|1[012])([-/.])(0?[1-9]|1[012])(\2\d\d.*)")


def plain_label(value: object) -> Level:
    """A label as a plain Python value, so that it can be compared and saved."""
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float) else str(value)


def spelling(label: str) -> str:
    """The label, whatever its case, spaces, markup and Unicode form."""
    label = _MARKUP.sub("", label)
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".\0")


def _meanings(label: Level) -> frozenset[Hashable]:
    """The number, duration, date or words that a label stands for: two dates for 01/02/2020."""
    words = spelling(str(label))
    words = {"true": "1", "false": "0"}.get(words, words)
    if isinstance(label, float) or re.fullmatch(r"[-+]?\d*\.?\d+", words):
        return frozenset([Decimal(words)])
    with contextlib.suppress(ValueError, OverflowError):
        if re.fullmatch(r"\d+:\d\d|(-?\d+ days?,? \+?)?\d+:\d\d:[\d.]+|-?\d+ days?", words):
            return frozenset([pd.Timedelta(words + ":00" * (words.count(":") == 1))])
        if text.is_date(words) and re.search(r"\d{4}", words):
            either = _DAY_OR_MONTH_FIRST.fullmatch(words)
            readings = [words, either.expand(r"\3\2\1\4")] if either else [words]
            return frozenset(pd.Timestamp(reading.upper()) for reading in readings)
    return frozenset([words])


def _likeness(meaning: Hashable) -> Hashable:
    """What is left of a meaning without its accents, punctuation, padding zeros or time zone."""
    if isinstance(meaning, pd.Timestamp):
        return meaning.tz_localize(None)
    if not isinstance(meaning, str):
        return meaning
    words = unicodedata.normalize("NFKD", meaning)
    words = re.sub(r"(?<!\d)0+(?=\d)|[\u0300-\u036f*'\"=]", "", words)
    words = re.sub(r"(?<!\d)-|-(?!\d)", "", re.sub(r"[-\s_./,]+", "-", words))
    return Decimal(words) if words.isdecimal() else words


class Levels:
    """A factor's levels, in their order."""

    def __init__(self, levels: tuple[Level, ...]) -> None:
        self.levels, self.numbers = levels, {level: k for k, level in enumerate(levels)}

    @functools.cached_property
    def _by_meaning(self) -> dict[frozenset[Hashable], list[Level]]:
        found: dict[frozenset[Hashable], list[Level]] = {}
        for level in self.levels:
            found.setdefault(_meanings(level), []).append(level)
        return found

    @functools.cached_property
    def _by_likeness(self) -> dict[Hashable, Level]:
        return {_likeness(m): found[0] for key, found in self._by_meaning.items() for m in key}

    def _number(self, label: Level) -> int:
        if label in self.numbers:
            return self.numbers[label]
        found = self._by_meaning.get(meanings := _meanings(label), [])
        if len(found) != 1 or len(meanings) != 1:
            return -1
        # Where "a" and "A" are both levels, spelling matters, and "B" need not be "b".
        matters = len(self._by_meaning) < len(self.levels)
        respelt = isinstance(label, str) and isinstance(found[0], str)
        return -1 if matters and respelt else self.numbers[found[0]]

    def find(self, values: Iterable[object]) -> list[int]:
        """The number of the level that each value plainly is; -1 if there is none."""
        return [self._number(plain_label(value)) for value in values]

    def doubt(self, values: Iterable[object]) -> str:
        """Why some of these values, which are no level, may be meant for one; empty if none is."""
        sorts = {type(meaning) for meaning in self._by_likeness}
        for label in map(plain_label, values):
            for meaning in map(_likeness, _meanings(label)):
                if meaning in self._by_likeness:
                    return f"{label!r} may be another spelling of {self._by_likeness[meaning]!r}."
                # Words may name a new group of any sort, but not a date that cannot be read.
                dated = pd.Timestamp in sorts and re.fullmatch(r"\d+[-/.]\w+[-/.]\d+", str(label))
                if type(meaning) not in sorts and (dated or not isinstance(meaning, str)):
                    return f"{label!r} is not the sort of label that {self.levels[0]!r} is."
        return ""
