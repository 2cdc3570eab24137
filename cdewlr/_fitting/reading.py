"""The steps with which every model begins: its options, its rows and its response."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._checks import check_choice
from cdewlr._data import intake
from cdewlr._data import sample as samples
from cdewlr._data.alignment import Beside
from cdewlr._data.roles import Roles
from cdewlr._data.rows import Rows, observe
from cdewlr._data.sample import Remote, Sample
from cdewlr._fitting import domain
from cdewlr._fitting.structure import Census
from cdewlr._formula import factors, parser
from cdewlr._formula.design import Column
from cdewlr._formula.expression import Expression
from cdewlr._response.supports import SupportArgument, read_support
from cdewlr._response.transforms import TransformArgument
from cdewlr._typing import Seed
from cdewlr.exceptions import DataError, UnsupportedError


@dataclass(frozen=True)
class ModelOptions:
    """The model's keywords, as the user gave them. ``arrays`` holds the roles that were arrays."""

    roles: Roles
    arrays: Mapping[str, Beside]
    support: SupportArgument = "auto"
    quadrature: str = "auto"
    n_points: int | None = None
    rng: Seed = None
    transform: TransformArgument = None
    subset: Beside | None = None
    missing: str = "drop"
    scale: str = "auto"
    shape: str = "auto"


def _observe(sample: Sample, draft: parser.Draft) -> tuple[Sample, Expression]:
    response = draft.expression
    if sample.roles.censored is None:
        response = factors.learn(draft, sample, lambda rows: None)
        sample.partitions.collect(
            lambda p: factors.check_row_wise(response, p, None, response(p.frame))
        )
    sample = sample.map(functools.partial(observe, response.numbers, response.name, sample.roles))
    source = sample.source
    comparable = isinstance(source, pd.DataFrame) and set(response.columns) <= set(source.columns)
    if sample.roles.censored is not None and comparable and not draft.steps:
        _check_bounds_agree(response, sample.whole(""), source)
    return sample, response


def _check_bounds_agree(response: Expression, rows: Rows, source: pd.DataFrame) -> None:
    """Bounds on another scale than the response, as in np.log(t) with bounds in t, are an error."""
    given = source.iloc[rows.position]
    frame, known = intake.clean(
        intake.select(given, response.columns), len(given), response.columns
    )
    if all(intake.kind_of(column) == "numbers" for _, column in frame.items()):
        differs = np.zeros(len(rows), dtype=bool)
        differs[known] = ~np.isclose(response.numbers(frame), rows.y[known], rtol=1e-6, atol=0)
        problem = f"The censoring bounds are equal, but differ from the response {response.name},"
        rows.refuse(differs & rows.exact, problem, "The bounds must be on the response's scale.")


def check_rows(columns: Sequence[Column], sample: Sample) -> None:
    free = sum(not column.penalty for column in columns)
    if sample.nobs <= free:
        raise DataError(
            f"There are too few rows: {sample.nobs:g} for {free} unpenalised parameters. Use fewer "
            "terms, and check that no factor has a level for every row."
        )


def _fingerprint(rows: Rows) -> int:
    values = [rows.y + 0.0, rows.weight.astype(np.float32).astype(float)]
    values += [
        end for window in (rows.censored, rows.truncated) if window is not None for end in window
    ]
    mixed = np.arange(rows.start, rows.start + len(rows), dtype=np.uint64)
    for value in values:
        mixed = (mixed ^ np.ascontiguousarray(value).view(np.uint64)) * np.uint64(
            0x9E3779B97F4A7C15
        )
        mixed ^= mixed >> np.uint64(29)
    return int(mixed.sum())


@dataclass(frozen=True)
class Training:
    """The complete rows with their responses, the response's expression, and their count."""

    sample: Sample
    response: Expression
    census: Census


@dataclass(frozen=True)
class Reader:
    """Parses formulas against one table's ``columns``, in the caller's ``scope``."""

    columns: Sequence[str]
    scope: Mapping[str, Any]
    n_rows: int | None

    def __call__(self, formula: str, *more: str) -> parser.Parsed:
        return parser.parse(formula, [*self.columns, *more], self.scope, self.n_rows)


def read_sample(
    source: pd.DataFrame | Remote,
    covariates: Sequence[str],
    outside: Mapping[str, Beside],
    draft: parser.Draft,
    options: ModelOptions,
) -> Training:
    asked, roles = read_support(options.support), options.roles
    check_choice("quadrature", options.quadrature, ("auto", "grid", "random"))
    domain.check_n_points(options.n_points)
    if options.quadrature != "auto" and roles.windows:
        raise UnsupportedError('Censoring and truncation need quadrature="auto".')
    names = [*(draft.expression.columns if roles.censored is None else ()), *covariates]
    beside = {**options.arrays, **outside}
    sample = samples.read(source, names, roles, beside, options.subset, options.missing)
    sample, response = _observe(sample, draft)
    censored = domain.check_response(response.name, sample, asked)
    counts = (sample.n_rows, sample.nobs, sample.dropped, censored)
    census = Census(roles, *counts, sample.split().total(_fingerprint) % 2**64)
    return Training(sample, response, census)


def needed_columns(*formulas: parser.Parsed) -> list[str]:
    drafts = [draft for parsed in formulas for draft in parsed.factors.values()]
    return [c for draft in drafts for e in (draft.expression, draft.options) for c in e.columns]
