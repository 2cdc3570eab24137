"""Tables as text, HTML, LaTeX and CSV, in which the user's names stay text."""

from __future__ import annotations

import csv
import html
import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.iolib import summary as sm_summary
from statsmodels.iolib.table import SimpleTable

_LATEX = str.maketrans(
    {c: "\\" + c for c in "&%$#_{}"}
    | {c: "{" + c + "}" for c in "[]*"}  # these would otherwise extend a preceding \\
    | {
        "\\": r"\textbackslash{}",
        "~": r"\ensuremath{\sim}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
        "\n": " ",
    }
)
_NUMBER = re.compile(r"[-+]?([\d.]+(e[-+]?\d+)?|inf)\**")
_NO_MATH = "tex2jax_ignore mathjax_ignore"  # keeps notebooks from reading $...$ as mathematics


def _latex(text: str) -> str:
    if _NUMBER.fullmatch(text) and text.startswith("-"):
        return "$-$" + text[1:]
    return text.translate(_LATEX).replace("--", "-{}-")


def _csv(rows: Sequence[Sequence[str]]) -> str:
    """A spreadsheet would run text that begins with =, +, - or @, so that gets an apostrophe."""

    def inert(text: str) -> str:
        risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
        return "'" + text if risky and not _NUMBER.fullmatch(text) else text

    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([map(inert, row) for row in rows])
    return out.getvalue()


def number_format(sizes: ArrayLike, digits: int = 4) -> str:
    """One format for a column, in which numbers of each of these sizes have ``digits`` digits.

    Kernel coefficients can differ by many orders of magnitude, and then all get an exponent.
    """
    sizes = np.abs(np.ravel(sizes))
    powers = np.floor(np.log10(sizes[np.isfinite(sizes) & (sizes > 0)]))
    least, most = (powers.min(), powers.max()) if powers.size else (0, 0)
    places = int(max(digits - 1 - least, 0))
    return f".{digits}e" if places > 8 or max(most, 0) + places > 10 else f".{places}f"


def number(value: float, form: str) -> str:
    """NaN is left blank, and zero has no sign."""
    text = "" if value != value else format(value, form)
    return text.removeprefix("-") if text and float(text) == 0 else text


def p_value(p: float) -> str:
    return "<0.001" if p < 0.001 else number(p, ".3f")


class TextTable(SimpleTable):
    """``align`` has an l or r for each column."""

    def __init__(
        self, rows: Sequence[Sequence[str]], align: str, header: Sequence[str] | None = None
    ) -> None:
        self._rows = [list(row) for row in ([header] if header else []) + list(rows)]
        self._align, self._headed = align, header is not None
        super().__init__(self._rows)

    @property
    def width(self) -> int:
        return sum(self._widths()) + 2 * (len(self._align) - 1)

    def _widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self._rows, strict=True)]

    def lines(self, width: int) -> list[str]:
        widths = self._widths()
        gap, extra = divmod(width - sum(widths), len(widths) - 1)
        widths[0] += extra
        cells = [zip(row, widths, self._align, strict=True) for row in self._rows]
        lines = [
            (" " * gap).join(c.ljust(w) if a == "l" else c.rjust(w) for c, w, a in row).rstrip()
            for row in cells
        ]
        return [lines[0], "-" * width, *lines[1:]] if self._headed else lines

    def as_text(self, **options: Any) -> str:
        return "\n".join(self.lines(self.width))

    def as_csv(self, **options: Any) -> str:
        return _csv(self._rows)

    def as_html(self, **options: Any) -> str:
        lines = [f'<table class="simpletable {_NO_MATH}">']
        for i, row in enumerate(self._rows):
            tag = "th" if self._headed and not i else "td"
            sides = ["left" if a == "l" else "right" for a in self._align]
            cells = (
                f'<{tag} style="text-align:{s}">{html.escape(c)}</{tag}>'
                for c, s in zip(row, sides, strict=True)
            )
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        rows = [" & ".join(map(_latex, row)) + r" \\" for row in self._rows]
        rows[1:1] = [r"\hline"] * self._headed
        begin, end = rf"\begin{{tabular}}{{{self._align}}}", r"\end{tabular}"
        lines = [begin, r"\hline", *rows, r"\hline", end]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)


class Summary(sm_summary.Summary):
    """Tables with a title and notes. It prints as text, and shows as HTML in a notebook."""

    def __init__(
        self,
        title: str,
        tables: Sequence[TextTable],
        lead: Sequence[str] = (),
        notes: Sequence[str] = (),
    ) -> None:
        super().__init__()
        self.tables: list[Any] = list(tables)
        self._title, self._lead = title, list(lead)
        self._in_place_of_frames: list[TextTable] = []
        self.extra_txt = "\n".join(notes) or None

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    @property
    def _shown(self) -> list[TextTable]:
        return self._in_place_of_frames or self.tables

    def as_text(self) -> str:
        """Plain text."""
        width = max(78, *(table.width for table in self._shown))
        lines = [self._title.center(width).rstrip(), "=" * width, *self._lead]
        for table in self._shown:
            lines += [*table.lines(width), "=" * width]
        return "\n".join(lines + self._notes)

    def as_html(self) -> str:
        """An HTML fragment."""
        lead = [f"<p>{html.escape(line)}</p>" for line in self._lead]
        notes = [f"<p>{html.escape(line)}</p>" for line in self._notes]
        title = f"<p><b>{html.escape(self._title)}</b></p>"
        tables = [table.as_html() for table in self._shown]
        return "\n".join([f'<div class="{_NO_MATH}">', title, *lead, *tables, *notes, "</div>"])

    def as_latex(self) -> str:
        """A LaTeX fragment that needs no packages."""
        title = rf"\textbf{{{_latex(self._title)}}}"
        tables = [table.as_latex_tabular(center=False) for table in self._shown]
        parts = [title, *map(_latex, self._lead), *tables, *map(_latex, self._notes)]
        return "\\begin{center}\n" + "\n\n\\smallskip\n".join(parts) + "\n\\end{center}"

    def as_csv(self) -> str:
        """Comma-separated values that are safe to open in a spreadsheet."""
        lead = _csv([[line] for line in [self._title, *self._lead]])
        notes = _csv([[line] for line in self._notes])
        return lead + "\n".join(table.as_csv() for table in self._shown) + notes

    def __repr__(self) -> str:
        return self.as_text()
