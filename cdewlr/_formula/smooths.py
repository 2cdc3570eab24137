"""Read each ``s()`` in a formula, and give it a basis."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from cdewlr._checks import check_count
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._formula.expression import Expression
from cdewlr._formula.factors import Factor, Response, read_options
from cdewlr._formula.parser import Draft, Parsed
from cdewlr._smooths import choice
from cdewlr._smooths.basis import Spread, Warp
from cdewlr._smooths.splines import covariate_spline, response_spline
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, FormulaError

WarpChooser = Callable[[Spread, choice.Values], Warp]


def _basis_size(k: int | None = None) -> int | None:
    if k is not None:
        check_count("k", k, 4)
        if k > 200:
            raise CDEError("k is limited to 200")
    return k


def kernel_smooths(
    factors: Mapping[str, Factor], parsed: Parsed, sample: Sample, response: Response
) -> dict[str, Factor]:
    """Give each ``s()`` of a kernel its basis, on the warp that suits it."""
    sizes, values, spreads = {}, {}, {}
    for name, factor in factors.items():
        if parsed.factors[name].wrapper != "s":
            continue
        expression = factor.expression
        if expression.uses_response and expression.columns:
            raise FormulaError(f"{name} mixes the response with covariates. Use s(y):s(x).")
        sizes[name] = _read_size(name, parsed.factors[name], sample, response)
        values[name] = values_of(expression, response)
        spreads[name] = Spread.of(sample.variable(values[name]))

    if not sizes:
        return {}
    unseen = (
        sample.partitions.total(_unseen_sides) > 0 if sample.roles.windows else np.zeros(2, bool)
    )

    def smoothed(name: str, warp: Warp, role: str) -> Factor:
        given = (name, spreads[name], sizes[name], warp)
        if role == "covariate":
            smooth = covariate_spline(*given)
        else:
            smooth = response_spline(*given, unseen, shared=role == "shared")
        return Factor(factors[name].expression, len(smooth.components), smooth=smooth)

    in_response = [name for name, factor in factors.items() if factor.expression.uses_response]
    roles = {name: "shared" if name in in_response else "covariate" for name in sizes}
    done = {name: smoothed(name, Warp(), role) for name, role in roles.items()}
    name = in_response[0] if len(in_response) == 1 else ""
    if name not in sizes or factors[name].expression.source != "_y":
        return done
    if unseen.any():  # the recorded values would mislead the choice of a warp
        return done | {name: smoothed(name, Warp(), "response")}
    others = [factor for other, factor in {**factors, **done}.items() if other != name]
    warp = choice.response_warp(sample, spreads[name], values[name], _additive(others))
    done[name] = smoothed(name, warp, "response")
    target = choice.scaled_response(warp, spreads[name], values[name])
    for other in sizes.keys() - {name}:
        warp = choice.covariate_warp(sample, spreads[other], values[other], target)
        if warp != Warp():
            done[other] = smoothed(other, warp, "covariate")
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


def _read_size(name: str, draft: Draft, sample: Sample, response: Response) -> int | None:
    args, kwargs = read_options(draft.options, sample, response)
    try:
        return _basis_size(*args, **kwargs)
    except (TypeError, CDEError) as error:
        advice = "s takes one variable and k=; for two, write s(x1):s(x2)"
        raise FormulaError(
            f"In {name}: {error if isinstance(error, CDEError) else advice}"
        ) from error


def covariate_smooth(
    expression: Expression, spread: Spread, k: int | None, choose: WarpChooser
) -> Factor:
    warp = choose(spread, values_of(expression))
    basis = covariate_spline(expression.name, spread, k, warp)
    return Factor(expression, len(basis.components), smooth=basis)


def predictor_smooths(
    factors: Mapping[str, Factor], parsed: Parsed, sample: Sample, choose: WarpChooser
) -> dict[str, Factor]:
    """Give each ``s()`` of a location or a scale its basis."""
    done = {}
    for name, factor in factors.items():
        if parsed.factors[name].wrapper == "s":
            k = _read_size(name, parsed.factors[name], sample, lambda rows: None)
            spread = Spread.of(sample.variable(values_of(factor.expression)))
            done[name] = covariate_smooth(factor.expression, spread, k, choose)
    return done
