"""Read ``link=`` and ``exposure=``, and settle the support that a link's response has."""

from __future__ import annotations

import dataclasses
import re

import numpy as np
import pandas as pd

from cdewlr._building import discrete, domain, point_masses
from cdewlr._building.reading import ModelOptions, Training, fillable, needed_columns, read_sample
from cdewlr._building.regression_data import RegressionData
from cdewlr._checks import check_choice, listing, warn
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Remote, Sample
from cdewlr._data.subsample import subsample
from cdewlr._families.tilted.links import LINKS
from cdewlr._formula import coding, parser
from cdewlr._formula.design import Design
from cdewlr._formula.parser import Parsed
from cdewlr._models.specification import Specification
from cdewlr._response.supports import Counts, FiniteSet, Interval, Support, read_support
from cdewlr._smooths.basis import Spread
from cdewlr.exceptions import FormulaWarning, SupportError, UnsupportedError

_FOR_COUNTS = ("poisson", "negative_binomial")
_SHAPES = ("auto", *_FOR_COUNTS, "gamma", "normal")
# A call of a logarithm, or a column named as in log_years, lnt or LogExposure.
_LOGARITHM = re.compile(r"\blog\w*\(|_col\('(log(?![io])|ln)", re.IGNORECASE)


def _offsets(parsed: Parsed) -> list[parser.Draft]:
    return [draft for draft in parsed.factors.values() if draft.wrapper == "offset"]


def with_link(parsed: Parsed, options: ModelOptions) -> ModelOptions:
    """The options with any link that they imply, as a count regression's offset does."""
    link, exposure = options.link, options.roles.exposure is not None
    defaults = options.shape == "auto" and options.transform in (None, "identity")
    counted = isinstance(options.discrete, Counts) and defaults and options.quadrature == "auto"
    if link is None and (exposure or options.shape in (*_FOR_COUNTS, "gamma")):
        link = "log"
    elif link is None and counted and _offsets(parsed) and not parsed.is_kernel:
        return dataclasses.replace(options, link="log", kernel_names=True)
    if link is None:
        return options
    check_choice("link", link, LINKS)
    if parsed.is_kernel:
        raise UnsupportedError(
            "A link, an exposure and a family for the mean need a regression formula, whose right "
            "side does not use the response."
        )
    if exposure and link != "log":
        raise UnsupportedError(f'exposure= multiplies the mean, so needs link="log", not {link!r}.')
    check_choice("With a link, shape", options.shape, _SHAPES)
    idle = {"scale": ("auto", "1"), "transform": (None, "identity"), "quadrature": ("auto",)}
    for keyword, values in idle.items():
        if getattr(options, keyword) not in values:
            raise UnsupportedError(
                f"A link takes no {keyword}=: the formula gives the mean of the response itself, "
                "and the family gives the spread that goes with each mean."
            )
    return dataclasses.replace(options, link=link)


def warn_of_log_offsets(parsed: Parsed, options: ModelOptions, training: Training) -> None:
    """Without a link, the logarithm of an exposure is a multiplier only of a logged amount."""
    if options.link is not None or parsed.is_kernel or not isinstance(options.shape, str):
        return
    response = training.response
    raw = options.transform in (None, "identity") and not _LOGARITHM.search(response.source)
    if options.discrete is not None:
        problem = "does not multiply the mean" * isinstance(options.discrete, Counts)
    elif training.atoms is not None:
        problem = "is left out of the probability of an atom"
    else:
        problem = f"is added to {response.name} itself" * raw
    for offset in _offsets(parsed) if problem else ():
        if _LOGARITHM.search(offset.expression.source):
            warn(
                f"{offset.expression.name} {problem}, so the mean of {response.name} is not "
                "proportional to an exposure. If it should be, pass exposure= in its place.",
                FormulaWarning,
            )


def prepare(parsed: Parsed, source: pd.DataFrame | Remote, options: ModelOptions) -> RegressionData:
    """The rows, those on atoms among them, and the options with the support settled."""
    assert parsed.response is not None
    coding.check_offsets(parsed)
    if options.shape in _FOR_COUNTS and read_support(options.support) in ("auto", "open"):
        options = dataclasses.replace(options, support=Counts())
    needed = needed_columns(parsed), parsed.outside, parsed.response
    training = read_sample(source, *needed, options, may_lack=fillable(options, parsed))
    sample, name = training.sample, training.response.name
    support = _support(training, options)
    if options.shape == "auto" and training.atoms is None and are_events(support, sample):
        options = dataclasses.replace(options, shape="poisson")
    domain.check_response(name, sample, support)
    _check_support(training, support, options)
    if options.atoms is None and not support.discrete:
        point_masses.undeclared(name, sample, flexible=False)
    options = dataclasses.replace(options, support=support)
    pilot, spread = subsample(sample), Spread.of(sample.response)
    return RegressionData(training, training, pilot, spread, options, None, None, False)


def are_events(support: Support, sample: Sample) -> bool:
    """Zeros and ones with an exposure, which may be a time that the event cuts short. Only the
    Poisson likelihood allows for that.
    """
    exposed = isinstance(support, Counts) and sample.roles.exposure is not None
    return exposed and sample.response.max == 1


def predictor(formula: str, parsed: Parsed, data: RegressionData) -> Design:
    """The formula's columns, with the logarithm of any exposure as one more offset."""
    if (name := data.options.roles.exposure) is not None:
        for offset in (each for each in _offsets(parsed) if name in each.expression.columns):
            warn(f"{offset.expression.name} counts the exposure a second time.", FormulaWarning)
        more = parser.parse(f"~ 0 + offset(np.log(Q({name!r})))", [name], {}, None)
        terms, factors = parsed.terms + more.terms, parsed.factors | more.factors
        parsed = dataclasses.replace(parsed, terms=terms, factors=factors)
    return data.predictor(formula, parsed)


def exposures(spec: Specification) -> set[str]:
    """The column that is given as ``exposure=``, unless a term uses it too."""
    name = spec.sample_summary.roles.exposure
    users = [factor for factor in spec.factors if name in factor.expression.columns]
    return {name} if name is not None and len(users) == 1 else set()


def with_kernel_names(design: Design) -> Design:
    """The columns as a kernel on the counts names them: ``x:y`` for x."""
    y = discrete.response_term(design.formula)

    def label(name: str) -> str:
        return name if name == "Intercept" else f"{name}:{y}"

    columns = tuple(
        dataclasses.replace(c, name=label(c.name), term=label(c.term)) for c in design.columns
    )
    return dataclasses.replace(design, columns=columns)


def _support(training: Training, options: ModelOptions) -> Support:
    asked, y = read_support(options.support), training.sample.response
    link, learned = options.link, options.shape == "auto"
    if asked == "range":
        raise SupportError('With a link, state the support or leave it "auto", and not "range".')
    if isinstance(asked, FiniteSet) and asked.ratings:
        if asked.ratings != asked.values:
            raise UnsupportedError(
                f"{training.response.name} is categorical, so a link would model the mean of its "
                "scores and not of its labels. Make it a number, and pass "
                "support=cdewlr.Discrete(values)."
            )
        return FiniteSet(asked.values)
    if isinstance(asked, str) and learned and not options.roles.censoring:
        values = y.distinct(2)
        if values is not None and options.roles.exposure is None:
            return FiniteSet(tuple(values.tolist()))
        counted = y.min == 0 or (y.min > 0 and options.roles.exposure is not None)
        if link == "log" and counted and not (training.atoms or y.total(lambda v: v % 1)):
            return Counts()
    if isinstance(asked, str) and link == "logit":
        asked = Interval(0.0, 1.0)
    if training.atoms is not None:
        asked = domain.around_atoms(asked, training.atoms, training.continuous.sample)
    if not isinstance(asked, str):
        return asked
    positive = options.shape == "gamma" or (link == "log" and learned and y.min >= 0)
    return Interval(0.0 if positive else -np.inf, np.inf)


def _check_support(training: Training, support: Support, options: ModelOptions) -> None:
    name, shape, (lower, upper) = training.response.name, options.shape, support.bounds
    if options.link == "logit" and np.isinf(support.bounds).any():
        raise SupportError(f'link="logit" needs a support with two ends, not {support}.')
    suits = dict.fromkeys(_FOR_COUNTS, isinstance(support, Counts))
    suits |= {"gamma": not support.discrete and lower > -np.inf, "normal": not support.discrete}
    if not suits.get(shape, True):
        raise SupportError(
            f'shape="{shape}" does not suit the support {support}. Leave out one of the two.'
        )
    if options.link == "log" and not training.sample.response.mean() > 0:
        raise SupportError(f'link="log" needs the mean of {name} to be positive.')
    if support.discrete or shape == "normal":
        return
    atoms = training.atoms.values if training.atoms else ()
    ends = [end for end in ((lower,) if shape == "gamma" else (lower, upper)) if end not in atoms]

    def on_ends(rows: Rows) -> np.ndarray:
        return (np.array(ends)[:, None] == rows.y[rows.exact]).sum(axis=1)

    if seen := list(np.compress(training.sample.partitions.total(on_ends) > 0, ends)):
        wanted = ", ".join(f"{value:g}" for value in sorted([*atoms, *seen]))
        raise SupportError(
            f"Some rows have {name} equal to {listing(seen)}, an end of the support {support}, "
            f"where this family has no density. To give it probability, pass atoms=[{wanted}]."
        )
