"""Read each ``s()`` in a formula, and give it a basis."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cdewlr._checks import check_between, check_count
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample, are_times, unseen_sides
from cdewlr._data.subsample import subsample
from cdewlr._formula.expression import Expression
from cdewlr._formula.factors import Factor, Response, read_options
from cdewlr._formula.parser import Draft, Parsed
from cdewlr._smooths import choice
from cdewlr._smooths.basis import SmoothBasis, Spread, Warp
from cdewlr._smooths.cyclic import CyclicBasis
from cdewlr._smooths.joint import JointBasis, Standardizer
from cdewlr._smooths.random_effect import RandomEffect
from cdewlr._smooths.splines import covariate_spline, few_values_spline, response_spline
from cdewlr._smooths.tailed import TailedSpline
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, FormulaError

_JOINT_REACH = 1.5  # two typical rows are then about two length scales apart
# A joint smooth's columns. In a kernel each of them multiplies every column of s(y).
_JOINT_SIZE, _KERNEL_JOINT_SIZE = 60, 20
# Where responses are hidden and the spline has no tail of its own, knots reach this many ranges.
_UNSEEN_MARGIN = 4.0
# The largest standard deviation of a hidden tail: in ranges of the data, the same if it must serve
# as an exponential tail too, and in units of the response's logarithm.
_WIDEST_TAIL, _WIDEST_SHARED_TAIL, _WIDEST_LOG_TAIL = 2.0, 30.0, 4.0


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


def standardize_inputs(
    inputs: Sequence[Factor], pilot: Sample, trimmed: bool = False
) -> tuple[Standardizer, Array, Array]:
    """The standardizer of a joint smooth, its inputs on these rows, and each one's variable."""
    rows = pilot.whole("")
    v = np.vstack([factor(rows.frame) for factor in inputs])
    variable = np.repeat(np.arange(len(inputs)), [factor.width for factor in inputs])
    numeric = np.array([not factor.random for factor in inputs])[variable]
    read = choice.without_outliers if trimmed else Spread.of
    spreads = [None if f.random else read(pilot.variable(values_of(f.expression))) for f in inputs]
    ends = np.array([s.quantiles[[0, -1]] if s else [0, 1] for s in spreads])[variable]
    warps = [choice.even_warp(s) if s and s.count > 2 else Warp() for s in spreads]
    inside = np.clip(v, ends[:, :1], ends[:, 1:])
    standardizer = Standardizer.learn(inside, rows.weight, [warps[k] for k in variable], numeric)
    return standardizer, v, variable


def _joint(factor: Factor, k: int, sample: Sample) -> Factor:
    inputs, pilot = tuple(map(as_input, factor.inputs)), subsample(sample)
    standardizer, v, variable = standardize_inputs(inputs, pilot)
    if not np.ptp(v, axis=1).any():
        raise FormulaError(f"Every variable in {factor.name} is constant.")
    stretch = np.full(len(v), _JOINT_REACH / np.sqrt(len(inputs)))
    lines = np.flatnonzero([not inputs[j].random for j in variable])
    size = max(k - len(lines) - 1, 1)
    basis = JointBasis.learn(standardizer, v, pilot.whole("").weight, stretch, size, lines)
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
                read = choice.without_outliers if parsed.factors[name].trimmed else Spread.of
                spread = read(sample.variable(values_of(factor.expression)))
                found = spline_factor(
                    factor.expression, spread, options.k, choice.even_warp(spread)
                )
            done[name] = found
    return done


def kernel_smooths(
    factors: Mapping[str, Factor],
    parsed: Parsed,
    sample: Sample,
    responses: Sample,
    response: Response,
    logged: bool,
    discrete: bool,
) -> dict[str, Factor]:
    """Give each ``s()`` of a kernel its basis. The response's learn from the rows ``responses``.

    ``logged`` says that the response is a logarithm.
    """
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
    if not sizes:
        return special
    # A covariate's smooth brings in the term without it.
    curves = {n for n in factors if parsed.factors[n].wrapper == "s"} - _in_response(factors)
    main = {rest.pop() for term in parsed.terms if len(rest := set(term) - curves) == 1}
    spreads, in_response = {}, _in_response(factors)
    for name in list(sizes):
        values = values_of(factors[name].expression, response)
        spreads[name] = spread = Spread.of(
            (responses if name in in_response else sample).variable(values)
        )
        if discrete and name in in_response and spread.count <= 3:
            basis = few_values_spline(spread, len(in_response) > 1)
            special[name] = _with_basis(factors[name].expression, basis)
            del sizes[name]
    every = {**factors, **special}
    return special | _kernel_splines(every, sizes, spreads, responses, response, main, logged)


def _in_response(factors: Mapping[str, Factor]) -> set[str]:
    return {name for name, factor in factors.items() if factor.expression.uses_response}


def _kernel_splines(
    factors: Mapping[str, Factor],
    sizes: Mapping[str, int | None],
    spreads: Mapping[str, Spread],
    sample: Sample,
    response: Response,
    main: Collection[str],
    logged: bool,
) -> dict[str, Factor]:
    """The splines of these ``sizes``, each on the warp that suits it. ``main`` are main effects."""
    values = {name: values_of(factors[name].expression, response) for name in sizes}
    unseen, in_response = unseen_sides(sample), _in_response(factors)
    # If nothing but the response itself is used, a parabola in it outruns every other term.
    plain = all(factors[name].expression.source == "_y" for name in in_response)
    alone = (
        min(in_response) if plain and len(in_response) == 1 and in_response <= set(sizes) else ""
    )

    def spline(name: str, warp: Warp) -> Factor:
        expression, own = factors[name].expression, (name, spreads[name], sizes[name], warp)
        if name not in in_response:
            return spline_factor(expression, *own[1:])
        tailed = plain and name in main and unseen.any()
        margins = np.where(unseen, 0 if tailed else _UNSEEN_MARGIN, np.nan)
        basis = response_spline(*own, margins, name != alone)
        if not tailed:
            return _with_basis(expression, basis)
        widest = _WIDEST_TAIL if name == alone else _WIDEST_SHARED_TAIL
        if logged or warp != Warp():
            widest = _WIDEST_LOG_TAIL / basis.unit
        return _with_basis(expression, TailedSpline(basis, tuple(unseen.tolist()), widest))

    done = {name: spline(name, Warp()) for name in sizes}
    if not alone:
        return done
    if unseen.any():  # censored values would mislead a regression that chose the warp
        quantiles = spreads[alone].quantiles
        if unseen[1] and are_times(sample) and alone in main and not logged:
            done[alone] = spline(alone, Warp(0.0, float(np.median(quantiles[quantiles > 0]))))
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
