"""Build the model of a regression formula: its columns, and then what a pilot fit chooses."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cdewlr._building import domain, whitening
from cdewlr._building.kernel import is_flexible
from cdewlr._building.reading import (
    ModelOptions,
    Reader,
    Training,
    check_rows,
    needed_columns,
    read_sample,
)
from cdewlr._checks import listing, warn
from cdewlr._choosing import choosing, groups, odds, pilot
from cdewlr._data.sample import Remote, Sample
from cdewlr._data.subsample import subsample
from cdewlr._formula import coding
from cdewlr._formula.design import Design
from cdewlr._formula.parser import Parsed
from cdewlr._models.regression import RegressionSpecification
from cdewlr._models.specification import Specification
from cdewlr._regression.automatic_scale import automatic_scale
from cdewlr._regression.design import RegressionDesign, in_block
from cdewlr._regression.shapes import NAMED, FixedShape, StudentShape
from cdewlr._response.supports import read_support
from cdewlr._response.transforms import forward
from cdewlr._smooths.basis import Spread
from cdewlr.exceptions import CDEError, DataError, FormulaError, SupportWarning, UnsupportedError

_LITTLE_NOISE = 0.01  # of the response's standard deviation
_MUCH_FREEDOM = 0.15  # degrees of freedom for each row


@dataclass(frozen=True)
class Prepared:
    """The rows, a ``few`` of them for pilot fits, and the parsed ``scale=`` and ``shape=``.

    ``whole`` has the rows on atoms too.
    """

    whole: Training
    training: Training
    few: Sample
    spread: Spread
    options: ModelOptions
    scale_terms: Parsed | None
    kernel_terms: Parsed | None

    def predictor(self, formula: str, parsed: Parsed) -> Design:
        return coding.build_predictor(formula, parsed, self.whole.sample)

    def transform_is_free(self, location: Design) -> bool:
        """An offset, or an expression on the left, already says which scale the user means."""
        plain = re.fullmatch(r"_col\([^()]*\)|_col\('.*'\)", self.training.response.source)
        free = self.options.shape == "auto" and self.options.transform is None
        return (
            free
            and len(self.training.response.columns) == 1
            and bool(plain)
            and not location.offsets
        )


def prepare(
    parsed: Parsed, source: pd.DataFrame | Remote, read: Reader, options: ModelOptions
) -> Prepared:
    """Read the scale's and the shape's formulas, and the rows that all three need."""
    assert parsed.response is not None
    name = parsed.response.expression.name
    _refuse_unsupported(name, parsed, options)
    scale_terms, kernel_terms = (
        _read_scale(options.scale, name, read),
        _read_kernel(options.shape, name, read),
    )
    formulas = [each for each in (parsed, scale_terms, kernel_terms) if each is not None]
    outside = {key: value for each in formulas for key, value in each.outside.items()}
    flexible = options.shape == "auto" or (kernel_terms is not None and is_flexible(kernel_terms))
    whole = read_sample(
        source, needed_columns(*formulas), outside, parsed.response, options, flexible
    )
    training = whole.continuous
    if whole.atoms is not None:
        odds.refuse_windows(whole.sample, whole.atoms)
        support = domain.around_atoms(read_support(options.support), whole.atoms, training.sample)
        options = dataclasses.replace(options, support=support)
    few, spread = subsample(training.sample), Spread.of(training.sample.response)
    if options.shape == "auto" and spread.count == 2 and not options.roles.windows:
        warn(
            f"{name} has only two values, and a regression formula gives it a continuous density. "
            "For probabilities, pass support=cdewlr.Discrete(values).",
            SupportWarning,
        )
    return Prepared(whole, training, few, spread, options, scale_terms, kernel_terms)


def pose(location: Design, prepared: Prepared, minor: Collection[str] = ()) -> pilot.Problem:
    """Add the scale to a location, and drop their aliased columns."""
    training, options = prepared.training, prepared.options
    sample = training.sample
    if prepared.scale_terms is None:
        scale = automatic_scale(location, sample, minor)
    else:
        scale = prepared.predictor(options.scale, prepared.scale_terms)
    name = options.shape if options.shape in NAMED else "normal"  # a stand-in, until it is known
    shape = StudentShape() if name == "t" else FixedShape(name)
    transform = domain.read_transform(options.transform, sample)
    design = RegressionDesign(
        location.formula, training.response, transform, location, scale, shape
    )
    check_rows(design.columns, sample)
    design, aliased, few, white = whitening.whiten(design, sample, prepared.few)
    response = (
        prepared.spread,
        read_support(options.support),
        training.sample_summary,
        domain.extent(sample),
    )
    problem = pilot.Problem(design, few, white, *response, aliased)
    if prepared.kernel_terms is None and (found := groups.on_some_levels(design, sample)):
        design, lost, few, white = whitening.whiten(*found, found[1])
        if not lost:
            smaller = pilot.Problem(design, few, white, *response, aliased)
            return dataclasses.replace(problem, smaller=smaller)
    return problem


def complete(
    problem: pilot.Problem, prepared: Prepared, choose_transform: bool
) -> tuple[RegressionSpecification, choosing.Trial | None]:
    """Fit the subsample, to choose what was left to the data and to find a start.

    With a learned shape, the second value is the pilot.
    """
    options, sample, best = prepared.options, prepared.training.sample, None
    if options.scale == "auto" and not problem.smaller and _interpolates(problem, options):
        problem = problem.without_scale_terms(list(problem.design.scale.factors))
    if options.shape == "auto":
        best = choosing.learn(problem.for_pilot, choose_transform)
        spec = choosing.on_all_levels(problem, best, sample) if problem.smaller else best.spec
    elif prepared.kernel_terms is not None:
        spec = pilot.with_kernel(problem, options.shape, prepared.kernel_terms, sample)
    elif problem.smaller:
        spec = choosing.on_all_levels(problem, choosing.try_named(problem.smaller), sample)
    else:
        spec = pilot.with_named_shape(problem)[0]
    if problem.sample_summary.censored:
        domain.check_response(problem.design.response.name, sample, spec.support)
    nodes = spec.nodes
    while len(nodes.y) < (options.n_points or 0):
        nodes = nodes.refined(np.ones(nodes.panels, dtype=bool))
    aliased = (*problem.aliased, *(in_block("shape", column) for column in spec.aliased))
    return dataclasses.replace(spec, nodes=nodes, aliased=aliased), best


def _interpolates(problem: pilot.Problem, options: ModelOptions) -> bool:
    """Whether the residuals are the location's own error of approximation, more than noise.

    A scale that changed would then give up on some region, and chase the rest to nothing.
    """
    transform, learned = problem.design.transform, options.shape == "auto"
    start = problem.first_fit(transform, learned, learned or problem.design.shape.robust)
    spread = np.std(forward(transform, problem.observations.y))
    return start.sigma < _LITTLE_NOISE * spread and start.edf > _MUCH_FREEDOM * problem.few.nobs


def build(formula: str, parsed: Parsed, prepared: Prepared) -> Specification:
    location = prepared.predictor(formula, parsed)
    body = complete(pose(location, prepared), prepared, prepared.transform_is_free(location))[0]
    return odds.with_atoms(body, location, prepared.whole)


def _refuse_unsupported(name: str, parsed: Parsed, options: ModelOptions) -> None:
    coding.check_offsets(parsed)
    if options.quadrature in ("grid", "random"):
        raise UnsupportedError(
            f"The right side does not use {name}, so this is a regression formula, which needs "
            f'quadrature="auto". For a kernel, multiply each term by {name}.'
        )
    for keyword in ("scale", "shape"):
        if not isinstance(getattr(options, keyword), str):
            raise CDEError(f'{keyword} must be text, such as "1" or "auto" for scale.')


def _read_scale(text: str, name: str, read: Reader) -> Parsed | None:
    if text == "auto":
        return None
    parsed = read(f"{name} ~ {text.strip().removeprefix('~')}")
    if parsed.is_kernel:
        raise FormulaError(f"scale= lists covariates, and cannot use the response {name}.")
    coding.check_offsets(parsed)
    return parsed


def _read_kernel(text: str, name: str, read: Reader) -> Parsed | None:
    """In a shape, z goes by the response's name, or else by y."""
    if text in ("auto", *NAMED):
        return None
    if text.isidentifier() and text not in (name, "y"):
        raise CDEError(
            f'shape must be one of {listing(["auto", *NAMED])}, or a kernel such as "s(y)", '
            f"not {text!r}."
        )
    right = text.strip().removeprefix("~")
    try:
        parsed = read(f"{name} ~ {right}")
        found = parsed.is_kernel
    except DataError:
        if "y" in read.columns:
            raise
        found = False
    if not found:
        name, parsed = "y", read(f"y ~ {right}", "y")
    coding.check_terms(parsed, name)
    return parsed
