"""Where the kernel meets the support: all that a model learns from its data before θ."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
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
from cdewlr._fitting import arrays, domain
from cdewlr._fitting.aliasing import find_coordinates
from cdewlr._formula import coding, factors, parser
from cdewlr._formula.design import Column, Design
from cdewlr._formula.expression import Expression
from cdewlr._formula.function_design import FunctionDesign
from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._likelihood.kernels import Kernel
from cdewlr._likelihood.likelihood import Likelihood
from cdewlr._likelihood.nodes import Nodes, Points
from cdewlr._likelihood.ties import Ties
from cdewlr._response.supports import Support, SupportArgument, read_support
from cdewlr._response.transforms import Transform, TransformArgument
from cdewlr._typing import Array, Seed
from cdewlr.exceptions import DataError, FormulaError, UnsupportedError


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


@dataclass(frozen=True)
class Census:
    """The rows, counted. Two fits with the same ``fingerprint`` saw the same responses."""

    roles: Roles
    n_rows: int
    nobs: float
    dropped: int
    censored: int
    fingerprint: int


@dataclass(frozen=True)
class Structure:
    """``nodes`` are the ones to refine; ``fixed`` replaces them under the paper's rules."""

    design: Design | FunctionDesign
    support: Support
    center: float
    nodes: Nodes
    fixed: Points | None
    quadrature: str
    coordinates: Coordinates
    aliased: tuple[str, ...]
    census: Census
    ties: Ties | None

    @functools.cached_property
    def kernel(self) -> Kernel:
        return self.design.kernel(self.center)

    @property
    def smooth(self) -> bool:
        return any(column.penalty for column in self.design.columns)

    def kernel_with(self, steps: Array | None) -> Kernel:
        """The kernel, with other ``steps`` for its numerical derivatives if they are given."""
        return self.kernel if steps is None else self.kernel.with_steps(steps)

    def likelihood(
        self, sample: Sample, coordinates: Coordinates | None = None, steps: Array | None = None
    ) -> Likelihood:
        return Likelihood.build(
            self.kernel_with(steps),
            coordinates or self.coordinates,
            self.fixed or self.nodes,
            arrays.each_row(self.design, sample),
            sample.n_rows,
            sample.nobs,
            self.ties,
            arrays.grouped(self.design, sample),
        )


def from_formula(
    formula: str, source: pd.DataFrame | Remote, scope: Mapping[str, Any], options: ModelOptions
) -> tuple[Structure, Sample]:
    columns = list(source.columns)
    left = formula.partition("~")[0].strip() if isinstance(formula, str) else ""
    # Censoring bounds can stand for a response that has no column of its own.
    notional = options.roles.censored is not None and left.isidentifier() and left not in columns
    rows = len(source) if isinstance(source, pd.DataFrame) else None
    parsed = parser.parse(formula, columns + [left] * notional, scope, rows)
    if parsed.response is None:
        raise FormulaError("The formula needs a response on its left, as in y ~ y + x:y.")
    coding.check_terms(parsed, parsed.response.expression.name)
    drafts = parsed.factors.values()
    needed = [c for draft in drafts for e in (draft.expression, draft.options) for c in e.columns]

    def design(
        sample: Sample, response: Expression, transform: Transform | None, jacobian: bool
    ) -> Design:
        return coding.build_design(formula, parsed, sample, response, transform, jacobian)

    return _assemble(source, needed, parsed.outside, parsed.response, design, options)


def from_function(
    function: Callable[..., Any],
    jac: Callable[..., Any] | None,
    source: pd.DataFrame | Remote,
    response: str,
    covariates: Sequence[str] | None,
    start: pd.Series,
    options: ModelOptions,
) -> tuple[Structure, Sample]:
    if covariates is None:
        taken = [response, *options.roles.columns]
        covariates = [name for name in source.columns if name not in taken]
    names = list(covariates)
    columns = tuple(Column(name, name, 0, 0, 0) for name in start.index)
    theta = start.to_numpy()
    steps = 6e-6 * np.where(theta == 0, 1, np.abs(theta))

    def design(
        sample: Sample, y: Expression, transform: Transform | None, jacobian: bool
    ) -> FunctionDesign:
        kinds = {name: sample.kinds[name] for name in names}
        return FunctionDesign(function, jac, y, transform, jacobian, kinds, columns, steps)

    return _assemble(source, names, {}, parser.column_draft(response), design, options, theta)


def _assemble(
    source: pd.DataFrame | Remote,
    covariates: list[str],
    outside: Mapping[str, Beside],
    draft: parser.Draft,
    make_design: Callable[..., Design | FunctionDesign],
    options: ModelOptions,
    start: Array | None = None,
) -> tuple[Structure, Sample]:
    asked = read_support(options.support)
    check_choice("quadrature", options.quadrature, ("auto", "grid", "random"))
    domain.check_n_points(options.n_points)
    fixed, roles = options.quadrature != "auto", options.roles
    if fixed and roles.windows:
        raise UnsupportedError('Censoring and truncation need quadrature="auto".')

    own = draft.expression.columns if roles.censored is None else ()
    sample = samples.read(
        source,
        [*own, *covariates],
        roles,
        {**options.arrays, **outside},
        options.subset,
        options.missing,
    )
    sample, response = _observe(sample, draft)
    censored = domain.check_response(response.name, sample, asked)
    transform = domain.read_transform(options.transform, sample)
    design = make_design(sample, response, transform, isinstance(asked, str) or not asked.discrete)
    _check_rows(design, sample)

    where = domain.Domain(design, sample, start)
    support = where.support(asked, fixed)
    if isinstance(asked, str) and censored:
        domain.check_response(response.name, sample, support)
    nodes, points = where.nodes(support, None if fixed else options.n_points), None
    if fixed:
        count = options.n_points or 100
        points = domain.fixed_nodes(options.quadrature, count, options.rng, support, transform)
    where.check_finite((points or nodes).y)

    aliased: tuple[str, ...] = ()
    if isinstance(design, Design):
        keep, coordinates = find_coordinates(design, sample, where.across_data(points or nodes))
        aliased = tuple(np.array(design.names)[~keep].tolist())
        design = design.keeping(keep)
    else:
        size = len(design.columns)
        coordinates = Coordinates(np.eye(size), np.array(start), np.empty((0, size)))
    fingerprint = sample.split().total(_fingerprint) % 2**64
    census = Census(sample.roles, sample.n_rows, sample.nobs, sample.dropped, censored, fingerprint)
    center = float(where.quantiles[2])
    fields = (nodes, points, options.quadrature, coordinates, aliased, census, where.ties(support))
    return Structure(design, support, center, *fields), sample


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


def _check_rows(design: Design | FunctionDesign, sample: Sample) -> None:
    free = sum(not column.penalty for column in design.columns)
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
