"""Read a regression's ``scale=`` and ``shape=``, and the rows that it needs."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cdewlr._building import domain
from cdewlr._building.kernel import is_flexible
from cdewlr._building.reading import (
    ModelOptions,
    Reader,
    Training,
    fillable,
    flagged,
    needed_columns,
    read_sample,
)
from cdewlr._checks import listing, warn
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Remote, Sample, are_times
from cdewlr._data.subsample import subsample
from cdewlr._families.location_scale.shapes import NAMED
from cdewlr._formula import coding
from cdewlr._formula.design import Design
from cdewlr._formula.parser import Draft, Parsed
from cdewlr._regression.parametric import ParametricFamily
from cdewlr._response.atoms import Atoms
from cdewlr._response.supports import Interval, Support, read_support
from cdewlr._smooths.basis import Spread
from cdewlr.exceptions import CDEError, DataError, FormulaError, SupportWarning, UnsupportedError


@dataclass(frozen=True)
class RegressionData:
    """The rows, a ``pilot`` sample of them, and the parsed ``scale=`` and ``shape=``.

    ``whole`` has the rows on atoms too. A ``flexible`` shape could chase a point mass.
    ``forecasts`` are the terms that stand for ``trees()``; the ``nuisance`` ones are not of y.
    """

    whole: Training
    training: Training
    pilot: Sample
    spread: Spread
    options: ModelOptions
    scale_terms: Parsed | None
    kernel_terms: Parsed | None
    flexible: bool
    forecasts: Mapping[str, Draft] = dataclasses.field(default_factory=dict)
    nuisance: tuple[str, ...] = ()

    @functools.cached_property
    def extent(self) -> tuple[float, float]:
        return domain.extent(self.training.sample)

    @property
    def support(self) -> Support:
        """With a link, the support is settled as the rows are read."""
        assert isinstance(self.options.support, Support)
        return self.options.support

    def predictor(self, formula: str, parsed: Parsed) -> Design:
        if parsed.trees:
            parsed = parsed.replacing(parsed.trees, self.forecasts)
        return coding.build_predictor(formula, parsed, self.whole.sample)

    @property
    def learns_transform(self) -> bool:
        """Whether a transformation model was asked for."""
        options = self.options
        if options.shape not in ("auto", *NAMED):
            return False
        return options.transform == "spline" or options.discrete is not None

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


def is_tilted(options: ModelOptions) -> bool:
    """Whether a regression formula stands for a kernel: on a discrete support, with no family."""
    named = options.shape in NAMED or options.transform == "spline"
    return options.discrete is not None and isinstance(options.shape, str) and not named


def prepare(
    parsed: Parsed, source: pd.DataFrame | Remote, read: Reader, options: ModelOptions
) -> RegressionData:
    """Read the scale's and the shape's formulas, and the rows that all three need."""
    assert parsed.response is not None
    name = parsed.response.expression.name
    _refuse_unsupported(name, parsed, options)
    if isinstance(family := options.shape, ParametricFamily):
        if options.transform or (len(family.predictors) < 2 and options.scale != "auto"):
            raise UnsupportedError("This family takes no transform=, and no scale= if it has none.")
        options = dataclasses.replace(options, support=family.support)
    scale_terms = _read_scale(options.scale, name, read)
    kernel_terms = _read_kernel(options.shape, name, read)
    formulas = [each for each in (parsed, scale_terms, kernel_terms) if each is not None]
    outside = {key: value for each in formulas for key, value in each.outside.items()}
    spline = options.transform == "spline"  # which takes a pile into T
    flexible = options.shape == "auto" or (kernel_terms is not None and is_flexible(kernel_terms))
    whole = read_sample(
        source,
        needed_columns(*formulas),
        outside,
        parsed.response,
        options,
        flexible and not spline,
        fillable(options, *formulas),
    )
    if kernel_terms is not None and flagged("", kernel_terms, whole.sample):
        raise UnsupportedError('missing="indicate" cannot flag the gaps of a number in shape=.')
    if scale_terms is not None and (more := flagged("", scale_terms, whole.sample)):
        options = dataclasses.replace(options, scale=options.scale + more)
        scale_terms = _read_scale(options.scale, name, read.with_flags(whole.sample))
    training, roles = whole.continuous, options.roles
    if whole.atoms is not None:
        _refuse_windows(whole.sample, whole.atoms)
        support = domain.around_atoms(read_support(options.support), whole.atoms, training.sample)
        options = dataclasses.replace(options, support=support)
    pilot, spread = subsample(training.sample), Spread.of(training.sample.response)
    free = options.shape == "auto" and options.transform is None and roles.event is not None
    if (free or spline) and options.support == "auto" and are_times(training.sample):
        options = dataclasses.replace(options, support=Interval(0.0, np.inf))
    elif spline and options.support == "auto" and not roles.windows:
        options = dataclasses.replace(options, support=_between_piles(spread))
    if spline and spread.count == 2 and not (roles.windows or options.discrete):
        raise UnsupportedError(
            f"{name} has only two values, so there is no transform to learn. For a logit, pass "
            'support=cdewlr.Discrete(values) and shape="logistic".'
        )
    if options.shape == "auto" and spread.count == 2 and not (roles.windows or options.discrete):
        warn(
            f"{name} has only two values, and a regression formula gives it a continuous density. "
            'For probabilities, pass link="logit" if they are 0 and 1, and otherwise '
            "support=cdewlr.Discrete(values).",
            SupportWarning,
        )
    return RegressionData(
        whole, training, pilot, spread, options, scale_terms, kernel_terms, flexible
    )


def _between_piles(spread: Spread) -> Interval | str:
    """A floor or a ceiling that many rows share is where a learned transform's support ends."""
    ends = spread.quantiles[[0, -1]]
    if not (piled := np.isin(ends, spread.atoms)).any():
        return "auto"
    return Interval(*np.where(piled, ends, [-np.inf, np.inf]).tolist())


def _refuse_unsupported(name: str, parsed: Parsed, options: ModelOptions) -> None:
    coding.check_offsets(parsed)
    if options.quadrature in ("grid", "random"):
        raise UnsupportedError(
            f"The right side does not use {name}, so this is a regression formula, which needs "
            f'quadrature="auto". For a kernel, multiply each term by {name}.'
        )
    if options.discrete and options.shape in NAMED and options.transform not in (None, "spline"):
        raise UnsupportedError(
            "On a discrete support a named shape learns its own thresholds. Leave out transform=."
        )
    for keyword in ("scale", "shape"):
        if not isinstance(getattr(options, keyword), str | ParametricFamily):
            raise CDEError(f'{keyword} must be text, such as "1" or "auto" for scale.')


def _read_scale(text: str, name: str, read: Reader) -> Parsed | None:
    if text == "auto":
        return None
    parsed = read(f"{name} ~ {text.strip().removeprefix('~')}")
    if parsed.is_kernel:
        raise FormulaError(f"scale= lists covariates, and cannot use the response {name}.")
    if parsed.trees:
        raise FormulaError('Put trees() in the formula itself: with scale="auto" it gives both.')
    coding.check_offsets(parsed)
    return parsed


def _read_kernel(text: str, name: str, read: Reader) -> Parsed | None:
    """In a shape, z goes by the response's name, or else by y."""
    if isinstance(text, ParametricFamily) or text in ("auto", *NAMED):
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


def _refuse_windows(sample: Sample, atoms: Atoms) -> None:
    """The likelihood is a product only if every row is known to be on an atom or off them all."""
    values, cure = np.array(atoms.values)[:, None], "A kernel with atoms= can fit this."

    def check(rows: Rows) -> None:
        if rows.censored is not None:
            holds = ((values >= rows.censored[0]) & (values <= rows.censored[1])).any(axis=0)
            problem = "A regression formula's censoring window includes an atom"
            rows.refuse(holds & ~rows.exact, problem, cure, UnsupportedError)

    if sample.roles.truncated is not None:
        raise UnsupportedError(
            f"A regression formula cannot have both atoms and truncation. {cure}"
        )
    sample.partitions.collect(check)
