"""Build the logit for a regression's atoms, on the terms of its location."""

from __future__ import annotations

import dataclasses

import numpy as np

from cdewlr._building import domain
from cdewlr._building.aliasing import find_coordinates
from cdewlr._building.reading import Training
from cdewlr._checks import warn
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._fitting.maximum import information_root
from cdewlr._formula.design import CodedFactor, Design
from cdewlr._formula.expression import Expression
from cdewlr._formula.factors import Factor
from cdewlr._models.hurdle import HurdleDesign, HurdleSpecification, for_odds
from cdewlr._models.regression import RegressionSpecification
from cdewlr._models.specification import Specification
from cdewlr._regression.design import in_block
from cdewlr._response.atoms import Atoms
from cdewlr._response.supports import FiniteSet
from cdewlr._solvers import newton
from cdewlr._solvers.base import SolverOptions
from cdewlr.exceptions import InferenceWarning, NoMaximumError, UnsupportedError

_CLASS = "the atom"  # no formula can have a factor of this name


def refuse_windows(sample: Sample, atoms: Atoms) -> None:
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


def _design(location: Design, atoms: Atoms, shrunk: bool) -> Design:
    count, columns = len(atoms.values), []
    for b, value in enumerate(atoms.values):
        for c in location.columns:
            penalty = c.penalty or c.term * (shrunk and c.a > 0)
            texts = (f"{value:g}, {t}" if count > 1 and t else t for t in (c.name, c.term, penalty))
            name, term, penalty = (in_block("atom", text) for text in texts)
            columns.append(dataclasses.replace(c, name=name, term=term, penalty=penalty, b=b))
    factor = Factor(Expression(_CLASS, "_y", (), True, True), levels=tuple(range(count + 1)))
    return dataclasses.replace(
        location,
        factors={**location.factors, _CLASS: factor},
        b_parts=((CodedFactor(_CLASS, count, np.eye(count + 1)[:, 1:]),),),
        columns=tuple(columns),
        offsets=(),
    )


def _spec(location: Design, training: Training, sample: Sample, shrunk: bool) -> Specification:
    assert training.atoms is not None
    design = _design(location, training.atoms, shrunk)
    support = FiniteSet(tuple(np.arange(len(training.atoms.values) + 1.0).tolist()))
    nodes = support.points(0)
    keep, coordinates = find_coordinates(design, sample, nodes.y)
    aliased = tuple(np.array(design.names)[~keep].tolist())
    return Specification(
        design.keeping(keep),
        support,
        0.0,
        nodes,
        None,
        "auto",
        coordinates,
        aliased,
        training.sample_summary,
        None,
    )


def _has_maximum(odds: Specification, sample: Sample) -> bool:
    search = odds.smoothing(np.full(len(odds.components), np.nan))
    search.begin()
    options, start = SolverOptions(odds.design.names), odds.coordinates.from_theta(odds.start)
    try:
        information_root(
            newton.solve(odds.likelihood(sample), start, options, search.penalty()), options
        )
    except NoMaximumError:
        return False
    return True


def with_atoms(body: Specification, location: Design, training: Training) -> Specification:
    """The regression, and a logit beside it if there are atoms."""
    if (atoms := training.atoms) is None:
        return body
    assert isinstance(body, RegressionSpecification)
    domain.around_atoms(body.support, atoms, training.continuous.sample)
    sample = for_odds(atoms.values, training.sample)
    odds = _spec(location, training, sample, shrunk=False)
    if body.design.shape.flexible and not _has_maximum(odds, sample):
        odds = _spec(location, training, sample, shrunk=True)
        warn(
            f"The covariates tell exactly whether some rows have {training.response.name} at "
            f"{atoms}, so a plain logit has no maximum. The atom[...] coefficients are shrunk "
            "instead.",
            InferenceWarning,
        )
    assert isinstance(odds.design, Design)
    own = {
        field.name: getattr(body.design, field.name) for field in dataclasses.fields(body.design)
    }
    return HurdleSpecification(
        design=HurdleDesign(**own, odds=odds.design),
        support=body.support,
        center=body.center,
        nodes=body.nodes,
        fixed=None,
        quadrature="auto",
        coordinates=body.coordinates.beside(odds.coordinates),
        aliased=(*body.aliased, *odds.aliased),
        sample_summary=training.sample_summary,
        ties=body.ties,
        atoms=atoms,
        body=body,
        odds=odds,
    )
