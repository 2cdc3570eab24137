"""The steps with which every model begins: its options, its rows and its response."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from cdewlr._building import domain, point_masses
from cdewlr._checks import check_choice
from cdewlr._data import gaps, intake
from cdewlr._data import sample as samples
from cdewlr._data.alignment import Beside, Labels
from cdewlr._data.labels import plain_label
from cdewlr._data.roles import Roles
from cdewlr._data.rows import Rows, observe
from cdewlr._data.sample import Remote, Sample
from cdewlr._formula import dot, factors, parser
from cdewlr._formula.bars import IsBoolean
from cdewlr._formula.design import Column
from cdewlr._formula.expression import Expression
from cdewlr._models.specification import SampleSummary
from cdewlr._response.atoms import Atoms, off_atoms
from cdewlr._response.supports import Discrete, FiniteSet, Support, SupportArgument, read_support
from cdewlr._response.transforms import TransformArgument
from cdewlr._typing import Seed
from cdewlr.exceptions import DataError, SupportError, UnsupportedError


@dataclass(frozen=True)
class ModelOptions:
    """The model's keywords, as the user gave them. ``arrays`` holds the roles that were arrays.

    ``kernel_names`` asks that a link's coefficients be named as a kernel's are. ``clusters`` are
    the covariance's groups, which trees keep whole.
    """

    roles: Roles
    arrays: Mapping[str, Beside]
    support: SupportArgument | Support = "auto"
    quadrature: str = "auto"
    n_points: int | None = None
    rng: Seed = None
    transform: TransformArgument = None
    subset: Beside | None = None
    missing: str = "drop"
    scale: str = "auto"
    shape: str = "auto"
    atoms: Any = None
    link: str | None = None
    kernel_names: bool = False
    clusters: Labels | None = None

    @property
    def discrete(self) -> Support | None:
        """The support, if it is discrete."""
        support = read_support(self.support)
        return None if isinstance(support, str) or not support.discrete else support

    def for_response(self, draft: parser.Draft, source: pd.DataFrame | Remote) -> ModelOptions:
        """The options, with an ordered categorical response's labels as the support."""
        name = draft.expression.columns[0]
        if draft.expression.source != f"_col({name!r})" or list(source.columns).count(name) != 1:
            return self
        dtype = source[name].dtype if isinstance(source, pd.DataFrame) else source.dtype(name)
        if not getattr(dtype, "ordered", False):
            return self
        labels = tuple(map(plain_label, dtype.categories))
        support = FiniteSet(Discrete(range(len(labels))).values, labels)
        same = FiniteSet(support.values), read_support(support.argument())
        if read_support(self.support) not in ("auto", "open", *same):
            raise SupportError(
                f"{name} is categorical, so its levels are the support. Leave out support=."
            )
        return dataclasses.replace(self, support=support)


def _observe(
    sample: Sample, draft: parser.Draft, support: Support | None
) -> tuple[Sample, Expression]:
    response = draft.expression
    if sample.roles.censored is None:
        response = factors.learn(draft, sample, lambda rows: None)
        sample.partitions.collect(functools.partial(_check_response, response))
    labels, ratings = ((), ()) if support is None else (support.named, support.ratings)
    response = dataclasses.replace(response, labels=labels)
    sample = sample.map(functools.partial(observe, response, sample.roles, ratings))
    source = sample.source
    comparable = isinstance(source, pd.DataFrame) and set(response.columns) <= set(source.columns)
    if sample.roles.censored is not None and comparable and not (draft.steps or labels):
        _check_bounds_agree(response, sample.whole(""), source)
    return sample, response


def _check_response(response: Expression, rows: Rows) -> None:
    """Its predictions would be in a unit that the user did not choose, so it cannot be a date."""
    factors.check_row_wise(response, rows, None, values := response(rows.frame))
    if intake.are_dates(values):
        raise intake.not_numeric(response.name, pd.Series(values))


def _check_bounds_agree(response: Expression, rows: Rows, source: pd.DataFrame) -> None:
    """Bounds on another scale than the response, as in np.log(t) with bounds in t, are an error."""
    given = intake.select(source.iloc[rows.position], response.columns)
    frame, known = intake.clean(given, len(rows), response.columns)
    if all(intake.kind_of(column) == "numbers" for _, column in frame.items()):
        differs = np.zeros(len(rows), dtype=bool)
        differs[known] = ~np.isclose(response.numbers(frame), rows.y[known], rtol=1e-6, atol=0)
        problem = f"The censoring bounds are equal, but differ from the response {response.name},"
        rows.refuse(differs & rows.exact, problem, "The bounds must be on the response's scale.")


def check_rows(columns: Sequence[Column], sample: Sample, dispersion: bool = True) -> None:
    """With no ``dispersion`` to estimate, a model may be saturated."""
    free = sum(not column.penalty for column in columns)
    if sample.nobs < free or (dispersion and sample.nobs == free):
        raise DataError(
            f"There are too few rows: {sample.nobs:g} for {free} unpenalised parameters. Use fewer "
            "terms, and check that no factor has a level for every row."
        )


def _design_effect(sample: Sample) -> float:
    if sample.roles.sampling_weights is None:
        return 1.0
    return float(sample.partitions.total(lambda rows: rows.weight @ rows.weight) / sample.nobs)


def _fingerprint(rows: Rows) -> int:
    values = [rows.y + 0.0, rows.weight.astype(np.float32).astype(float)]
    for window in (rows.censored, rows.truncated):
        values += [] if window is None else list(window)
    mixed = np.arange(rows.start, rows.start + len(rows), dtype=np.uint64)
    for value in values:
        mixed ^= np.ascontiguousarray(value).view(np.uint64)
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return int(mixed.sum())


@dataclass(frozen=True)
class Training:
    """The complete rows with their responses, the response's expression, and their count."""

    sample: Sample
    response: Expression
    sample_summary: SampleSummary
    atoms: Atoms | None = None

    @functools.cached_property
    def continuous(self) -> Training:
        """The rows that are on no atom."""
        if self.atoms is None:
            return self
        sample = self.sample.where(functools.partial(off_atoms, self.atoms.values))
        if sample.n_rows < 2 or sample.response.min == sample.response.max:
            raise DataError(
                f"{self.response.name} has fewer than two values beside its atoms, so there is no "
                "density to fit. Use support=cdewlr.Discrete(values)."
            )
        summary = dataclasses.replace(self.sample_summary, n_rows=sample.n_rows, nobs=sample.nobs)
        return Training(sample, self.response, summary)


@dataclass(frozen=True)
class Reader:
    """Parses formulas against one table's ``columns``, in the caller's ``scope``."""

    columns: Sequence[str]
    scope: Mapping[str, Any]
    n_rows: int | None
    is_boolean: IsBoolean = lambda name: False  # noqa: E731

    def with_our_functions(self, formula: str) -> Reader:
        """For terms that we add to a formula, whatever the caller has under those names."""
        ours = ("s", "Q", "standardize", "offset", "gammaln")
        hidden = {name: None for name in ours if not re.search(rf"\b{name}\s*\(", formula)}
        return dataclasses.replace(self, scope=ChainMap(hidden, self.scope))  # type: ignore[arg-type]

    def with_flags(self, sample: Sample) -> Reader:
        """For terms that flag the sample's gaps."""
        flags = gaps.flags(self.columns, sample.kinds)
        return dataclasses.replace(self, columns=[*self.columns, *flags])

    def __call__(self, formula: str, *more: str) -> parser.Parsed:
        return parser.parse(
            formula, [*self.columns, *more], self.scope, self.n_rows, self.is_boolean
        )


def read_sample(
    source: pd.DataFrame | Remote,
    covariates: Sequence[str],
    outside: Mapping[str, Beside],
    draft: parser.Draft,
    options: ModelOptions,
    flexible: bool = False,
    may_lack: Sequence[str] = (),
) -> Training:
    """``flexible`` says that the density could chase a point mass of equal responses. Gaps are
    filled in the covariates that ``may_lack`` a value.
    """
    asked, roles = read_support(options.support), options.roles
    check_choice("quadrature", options.quadrature, ("auto", "grid", "random"))
    domain.check_n_points(options.n_points)
    if options.quadrature != "auto" and roles.windows:
        raise UnsupportedError('Censoring and truncation need quadrature="auto".')
    names = [*(draft.expression.columns if roles.censored is None else ()), *covariates]
    beside = {**options.arrays, **outside}
    check_choice("missing", options.missing, ("drop", "indicate", "raise", "none"))
    missing = "drop" if options.missing == "indicate" else options.missing
    sample = samples.read(source, names, roles, beside, options.subset, missing, may_lack)
    sample, response = _observe(sample, draft, options.discrete)
    censored = domain.check_response(response.name, sample, asked)
    counts = (sample.n_rows, sample.nobs, sample.dropped, censored)
    fingerprint = sample.split().total(_fingerprint) % 2**64
    sample_summary = SampleSummary(roles, *counts, fingerprint, _design_effect(sample))
    atoms, adaptive = None, options.quadrature == "auto"
    if options.atoms is not None:
        # With a link, even a discrete value can have a weight of its own.
        where = "auto" if options.link else asked
        atoms = point_masses.declared(options.atoms, response.name, sample, where)
        if atoms is not None and not adaptive:
            raise UnsupportedError('atoms= needs quadrature="auto".')
    elif not (options.discrete or options.link):
        atoms = point_masses.undeclared(response.name, sample, flexible and adaptive)
    return Training(sample, response, sample_summary, atoms)


def fillable(options: ModelOptions, *formulas: parser.Parsed) -> list[str]:
    """The covariates whose gaps cost no row: those only in trees, or with "indicate" any.

    An offset is a known amount, so it cannot be filled; nor can a column that has a role.
    """
    first, drafts = formulas[0], [d for each in formulas for d in each.factors.values()]
    assert first.response is not None
    if options.missing == "indicate" and first.is_kernel:
        refuse_to_indicate()
    fills = {"drop": ["trees"], "indicate": ["trees", "", "C", "s"]}.get(options.missing, [])
    needed = {c for d in drafts if d.wrapper not in fills for c in d.expression.columns}
    needed |= {*first.response.expression.columns, *options.roles.columns}
    needed |= {name for each in formulas for name in each.outside}
    return list(dict.fromkeys(c for d in drafts for c in d.expression.columns if c not in needed))


def refuse_to_indicate() -> NoReturn:
    raise UnsupportedError(
        'missing="indicate" needs a regression formula. For a kernel, fill the gaps beforehand, '
        "and multiply their flags by the response."
    )


def flagged(formula: str, parsed: parser.Parsed, sample: Sample) -> str:
    """The formula with a term for the flag of each number in these terms that has gaps."""
    flags = gaps.flags(needed_columns(parsed.replacing(parsed.trees, {})), sample.kinds)
    return " + ".join([formula, *map(dot.code_for, dict.fromkeys(flags))])


def needed_columns(*formulas: parser.Parsed) -> list[str]:
    drafts = [draft for parsed in formulas for draft in parsed.drafts]
    return [c for draft in drafts for e in (draft.expression, draft.options) for c in e.columns]
