"""Read each ``s()`` in a formula, and give it a basis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cdewlr._checks import check_between, check_count
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._data.subsample import subsample
from cdewlr._formula.expression import Expression
from cdewlr._formula.factors import Factor, Response, read_options
from cdewlr._formula.parser import Draft, Parsed
from cdewlr._smooths import choice
from cdewlr._smooths.basis import SmoothBasis, Spread, Warp
from cdewlr._smooths.cyclic import CyclicBasis
from cdewlr._smooths.joint import JointBasis, Standardizer
from cdewlr._smooths.random_effect import RandomEffect
from cdewlr._smooths.splines import covariate_spline, response_spline
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, FormulaError

_JOINT_REACH = 1.5  # two typical rows are then about two length scales apart
# A joint smooth's columns. In a kernel each of them multiplies every column of s(y).
_JOINT_SIZE, _KERNEL_JOINT_SIZE = 60, 20


@dataclass(frozen=True)
class _Options:
    k: int | None = None
    period: float | None = None


def _read_options(factor: Factor, draft: Draft, sample: Sample, response: Response) -> _Options:
    args, kwargs = read_options(draft.options, sample, response)
    try:
        if len(args) + ("k" in kwargs) > 1:
            raise CDEError("s() takes its variables, and then one basis size k")
        options = _Options(*args, **kwargs)
        if options.k is not None:
            check_count("k", options.k, 4)
            if options.k > (most := 1000 if factor.inputs else 200):
                raise CDEError(f"k is limited to {most}")
        if options.period is not None:
            check_between("period", options.period, 0, np.inf)
            if factor.inputs or factor.levels is not None:
                raise CDEError("period= is for one number. Write s(day, period=...):s(x) for more")
        if factor.levels is not None and options.k is not None:
            raise CDEError("a random effect has one column a level, and no k")
    except CDEError as error:
        raise FormulaError(f"In {factor.name}: {str(error).rstrip('.')}.") from error
    return options


def spline_factor(expression: Expression, spread: Spread, k: int | None, warp: Warp) -> Factor:
    return _with_basis(expression, covariate_spline(expression.name, spread, k, warp))


def _with_basis(expression: Expression, basis: SmoothBasis) -> Factor:
    return Factor(expression, len(basis.components), smooth=basis)


def as_input(factor: Factor) -> Factor:
    """A variable of a joint smooth. Labels become indicators, which are all 0 for a new level."""
    if factor.levels is None:
        return factor
    return _with_basis(factor.expression, RandomEffect(factor.levels))


def standardize_inputs(inputs: Sequence[Factor], few: Sample) -> tuple[Standardizer, Array, Array]:
    """The standardizer of a joint smooth, its inputs on these rows, and each one's variable."""
    rows = few.whole("")
    v = np.vstack([factor(rows.frame) for factor in inputs])
    variable = np.repeat(np.arange(len(inputs)), [factor.width for factor in inputs])
    numeric = np.array([not factor.random for factor in inputs])[variable]
    spreads = [
        Spread.of(few.variable(values_of(f.expression))) if not f.random else None for f in inputs
    ]
    warps = [choice.even_warp(s) if s and s.count > 2 else Warp() for s in spreads]
    standardizer = Standardizer.learn(v, rows.weight, [warps[k] for k in variable], numeric)
    return standardizer, v, variable


def _joint(factor: Factor, k: int, sample: Sample) -> Factor:
    inputs, few = tuple(map(as_input, factor.inputs)), subsample(sample)
    standardizer, v, variable = standardize_inputs(inputs, few)
    if not np.ptp(v, axis=1).any():
        raise FormulaError(f"Every variable in {factor.name} is constant.")
    stretch = np.full(len(v), _JOINT_REACH / np.sqrt(len(inputs)))
    lines = np.flatnonzero([not inputs[j].random for j in variable])
    size = max(k - len(lines) - 1, 1)
    basis = JointBasis.learn(standardizer, v, few.whole("").weight, stretch, size, lines)
    return Factor(factor.expression, len(basis.components), None, basis, inputs)


def _special(factor: Factor, options: _Options, sample: Sample, joint_size: int) -> Factor | None:
    """The smooth of covariates, if it is anything but a spline."""
    if factor.inputs:
        return _joint(factor, options.k or joint_size, sample)
    if factor.levels is not None:
        return as_input(factor)
    if options.period is None:
        return None
    variable = sample.variable(values_of(factor.expression))
    return _with_basis(factor.expression, CyclicBasis.learn(variable, options.period, options.k))


def predictor_smooths(
    factors: Mapping[str, Factor], parsed: Parsed, sample: Sample
) -> dict[str, Factor]:
    """Give each ``s()`` of a location or a scale its basis."""
    done = {}
    for name, factor in factors.items():
        if parsed.factors[name].wrapper == "s":
            options = _read_options(factor, parsed.factors[name], sample, lambda rows: None)
            if (found := _special(factor, options, sample, _JOINT_SIZE)) is None:
                spread = Spread.of(sample.variable(values_of(factor.expression)))
                found = spline_factor(
                    factor.expression, spread, options.k, choice.even_warp(spread)
                )
            done[name] = found
    return done


def kernel_smooths(
    factors: Mapping[str, Factor], parsed: Parsed, sample: Sample, response: Response
) -> dict[str, Factor]:
    """Give each ``s()`` of a kernel its basis."""
    special, sizes = {}, {}
    for name, factor in factors.items():
        if parsed.factors[name].wrapper != "s":
            continue
        expression = factor.expression
        if expression.uses_response and expression.columns:
            raise FormulaError(f"{name} mixes the response with covariates. Use s(y):s(x).")
        options = _read_options(factor, parsed.factors[name], sample, response)
        if expression.uses_response and (options.period or factor.levels or factor.inputs):
            raise FormulaError(
                f"{name} needs the response as one number, with no period=. For an angle, use "
                "np.cos and np.sin on a bounded support."
            )
        if found := _special(factor, options, sample, _KERNEL_JOINT_SIZE):
            special[name] = found
        else:
            sizes[name] = options.k
    return special | (
        _kernel_splines({**factors, **special}, sizes, sample, response) if sizes else {}
    )


def _kernel_splines(
    factors: Mapping[str, Factor],
    sizes: Mapping[str, int | None],
    sample: Sample,
    response: Response,
) -> dict[str, Factor]:
    """The splines of these ``sizes``, each on the warp that suits it."""
    values = {name: values_of(factors[name].expression, response) for name in sizes}
    spreads = {name: Spread.of(sample.variable(values[name])) for name in sizes}
    unseen = (
        sample.partitions.total(_unseen_sides) > 0 if sample.roles.windows else np.zeros(2, bool)
    )
    in_response = [name for name, factor in factors.items() if factor.expression.uses_response]
    alone = in_response[0] if len(in_response) == 1 else ""
    alone = alone if alone in sizes and factors[alone].expression.source == "_y" else ""

    def spline(name: str, warp: Warp) -> Factor:
        expression = factors[name].expression
        if name not in in_response:
            return spline_factor(expression, spreads[name], sizes[name], warp)
        basis = response_spline(name, spreads[name], sizes[name], warp, unseen, name != alone)
        return _with_basis(expression, basis)

    done = {name: spline(name, Warp()) for name in sizes}
    if not alone or unseen.any():  # censored values would mislead the choice of a warp
        return done
    others = [factor for name, factor in {**factors, **done}.items() if name != alone]
    warp = choice.response_warp(sample, spreads[alone], values[alone], _additive(others))
    done[alone] = spline(alone, warp)
    target = choice.scaled_response(warp, spreads[alone], values[alone])
    for name in sizes.keys() - {alone}:
        warp = choice.covariate_warp(sample, spreads[name], values[name], target)
        if warp != Warp():
            done[name] = spline(name, warp)
    return done


def _unseen_sides(rows: Rows) -> Array:
    """How many rows are censored openly, or truncated, below and above."""
    censored = 0 if rows.censored is None else np.isinf(rows.censored).sum(axis=1)
    truncated = 0 if rows.truncated is None else np.isfinite(rows.truncated).sum(axis=1)
    return np.zeros(2) + censored + truncated


def values_of(expression: Expression, response: Response | None = None) -> choice.Values:
    return lambda rows: expression.numbers(rows.frame, response and response(rows)).ravel()


def _additive(factors: Sequence[Factor]) -> choice.Values:
    """Every covariate's main effect, for the regression that chooses the response's warp."""

    def columns(rows: Rows) -> Array:
        found = [np.empty((0, len(rows)))]
        for factor in factors:
            value = factor(rows.frame)
            found.append(value if factor.levels is None else np.eye(len(factor.levels))[1:, value])
        return np.vstack(found)

    return columns
