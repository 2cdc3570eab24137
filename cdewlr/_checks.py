"""Argument checks and the one way in which warnings are given."""

import inspect
import numbers
import os
import warnings
from collections.abc import Callable, Collection
from typing import Any

from cdewlr.exceptions import CDEError, SizeError

MAX_NUMBERS = 250_000_000  # 2 GB
_PACKAGE = os.path.dirname(__file__) + os.sep


Say = Callable[[str, type[Warning]], None]  # gives a warning, now or later


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def check_choice(name: str, value: Any, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise CDEError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise CDEError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_between(name: str, value: Any, low: float, high: float) -> None:
    if not isinstance(value, numbers.Real) or not low < float(value) < high:
        raise CDEError(f"{name} must lie strictly between {low:g} and {high:g}, not {value!r}.")


def listing(items: Collection[Any], most: int = 5) -> str:
    """The first few items, quoted, for a message."""
    shown = [repr(item.item() if hasattr(item, "item") else item) for item in list(items)[:most]]
    return ", ".join(shown) + (", ..." if len(items) > most else "")


def check_memory(count: float, what: str) -> None:
    if count > MAX_NUMBERS:
        raise SizeError(
            f"{what} would hold {count:,.0f} numbers, past the limit of {MAX_NUMBERS:,}. Ask for "
            "fewer rows or points at a time."
        )
