"""Tell text that stands for numbers or dates from text that is a set of labels."""

from __future__ import annotations

import numbers
import re
from collections import Counter
from collections.abc import Collection

import pandas as pd

from cdewlr._checks import listing

# Up to this many values such as "10 mg" or "May 2020" are the levels of a design, and a factor
# suits them.
_FEW = 5
_DIGITS = r"[.,]?\d[\d\s.,'\u2019]*([eE][-+]?\d+)?"
_NUMBER = re.compile(rf"[(<>]?\s*[-+\u2212]?[$€£]?\s*[-+]?{_DIGITS}\s*[-%$€£)]?")
_RANGE = re.compile(r"\d+(\.\d+)?\s*(-|\u2013|to)\s*\d+(\.\d+)?")
_OPEN_RANGE = re.compile(r"[<>]\s*\d+(\.\d+)?|\d+-")
_MONEY = (
    r"[A-Z]{0,2}[$¢-¥\u20a0-\u20c0\uffe5]|(Rs|Rp|kr|Fr)\.?|"
    "AUD|BRL|CAD|CHF|CNY|CZK|DKK|EUR|GBP|HKD|INR|JPY|KRW|MXN|NOK|NZD|PLN|RMB|RUB|SEK|SGD|USD|ZAR"
)
_MARKED = re.compile(
    rf"""[-+\u2212(]?(?P<before>{_MONEY}|=?["'\u2019`]|[=~≈≤≥]|[<>]=)?\s*[-+\u2212]?(?=[.,]?\d)"""
    rf"{_DIGITS}(?!(?i:st|nd|rd|th|er?|ème|º|ª)\b)(?P<after>([^\d\s.,]\D{{0,14}}((?<=m)[23])?)?)"
)
_MONTH = (
    "(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|"
    r"oct(ober)?|nov(ember)?|dec(ember)?)\.?"
)
_DAY, _CLOCK = r"\d\d?(st|nd|rd|th|\.)?", r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?"
_SEASONS = "|".join(f"{year}-{year - 1999:02d}" for year in range(2000, 2012))
_DATE = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}([ T].*)?")
_WRITTEN_DATE = re.compile(
    rf"([a-z]{{3,9}},? )?({_DAY}[-/ ]?(of )?{_MONTH}|{_MONTH}(?=[-/ ]?\d))[-/ ,'\d]*"
    rf"((?<=\d)(st|nd|rd|th)[ ,\d]*)?( (at )?{_CLOCK}.*)?|"  # with a month's English name
    rf"{_DAY} [^\W\d]+\.?,? \d{{4}}|\d{{4}}年\d\d?月(\d\d?日)?|\d{{4}}[-/ ]{_MONTH}([-/ ]{_DAY})?|"
    rf"(?!{_SEASONS})(19|20)\d\d[-/](0?[1-9]|1[012])|(0?[1-9]|1[012])[-/](19|20)\d\d|{_CLOCK}",
    re.IGNORECASE,
)


def is_date(text: str, written: bool = True) -> bool:
    """``written`` also allows a month, a time of day, and a date in words."""
    return bool(_DATE.fullmatch(text) or (written and _WRITTEN_DATE.fullmatch(text)))


def are_dates(values: Collection[object]) -> bool:
    texts = (value.strip() for value in values if isinstance(value, str))
    return sum(is_date(text, len(values) > _FEW) for text in texts) > len(values) / 2


def _with_units(texts: Collection[str]) -> list[str]:
    """The texts that are numbers with a unit or a mark, if most of them have the same one."""
    found = {text: match for text in texts if (match := _MARKED.fullmatch(text))}
    marks = Counter((match["before"], match["after"].lower()) for match in found.values())
    shared = len(found) > _FEW and max(marks.values()) > len(found) / 2
    return list(found) if shared else []


def misread(name: str, values: Collection[object]) -> str | None:
    """Why text that looks like numbers or dates should not pass as labels; None if it may."""
    if are_dates(values):
        return f"Column {name!r} holds dates as text. Convert them with pd.to_datetime."
    texts = [str(value).strip() for value in values if isinstance(value, str | numbers.Number)]
    if any(map(_RANGE.fullmatch, texts)):  # beside bands such as "25-29", "<25" is one too
        texts = [text for text in texts if not _OPEN_RANGE.fullmatch(text)]
    marked = set(_with_units([text for text in texts if not _NUMBER.fullmatch(text)]))
    strays = [text for text in texts if not (text in marked or _NUMBER.fullmatch(text))]
    if len(texts) - len(strays) < len(values) / 2 or not texts:
        return None
    odd = pd.Index(texts)[pd.isna(pd.to_numeric(texts, errors="coerce"))]
    if strays and not marked:
        cause = f"numbers mixed with text such as {listing(strays, 3)}"
        cure = 'Pass na_values= to read_csv, or use pd.to_numeric(..., errors="coerce").'
    elif len(odd):
        cause = f"numbers as text, with decimal commas, units or other marks: {listing(odd, 3)}"
        cure = "Pass decimal= or thousands= to read_csv, or strip the marks."
    else:
        cause, cure = f"numbers as text, such as {texts[0]!r}", "Convert it with pd.to_numeric."
    return f"Column {name!r} holds {cause}. {cure}"
