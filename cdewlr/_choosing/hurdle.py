"""Give a regression's atoms a logit on the terms of its location, shrunk if it has no maximum."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from cdewlr._building import domain, whitening
from cdewlr._building.regression import Predictors, first_smoothing, parametric
from cdewlr._building.regression_data import RegressionData
from cdewlr._checks import warn
from cdewlr._data.roles import Roles
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._data.subsample import subsample
from cdewlr._families.hurdle import Hurdle
from cdewlr._families.multinomial import Multinomial
from cdewlr._fitting.maximum import information_root
from cdewlr._formula.design import Design
from cdewlr._models.regression import RegressionSpecification
from cdewlr._response.atoms import Atoms
from cdewlr._solvers import newton
from cdewlr._solvers.base import SolverOptions
from cdewlr.exceptions import InferenceWarning, NoMaximumError


def with_atoms(
    body: RegressionSpecification, location: Design, data: RegressionData
) -> RegressionSpecification:
    if (atoms := data.whole.atoms) is None:
        return body
    domain.around_atoms(body.support, atoms, data.training.sample)
    roles = Roles(data.options.roles.freq_weights, data.options.roles.sampling_weights)
    sample = data.whole.sample.map(functools.partial(_classes, atoms))
    sample = dataclasses.replace(sample, roles=roles)

    def logit_on(design: Design) -> RegressionSpecification:
        designs = whitening.whiten([design] * len(atoms.values), sample, subsample(sample))
        return parametric(Predictors(data, *designs), Multinomial(len(atoms.values)))

    odds = dataclasses.replace(location, offsets=())
    logit = logit_on(odds)
    if data.flexible and not _has_maximum(logit, sample):
        shrunk = (
            dataclasses.replace(c, penalty=c.penalty or c.term * (c.a > 0)) for c in odds.columns
        )
        logit = logit_on(dataclasses.replace(odds, columns=tuple(shrunk)))
        warn(
            f"The covariates tell exactly whether some rows have {data.whole.response.name} at "
            f"{atoms}, so a plain logit has no maximum. The atom[...] coefficients are shrunk "
            "instead.",
            InferenceWarning,
        )
    family = Hurdle(body.design.family, atoms, data.training.sample.nobs / sample.nobs)
    predictors = body.design.predictors + logit.design.predictors
    design = dataclasses.replace(body.design, predictors=predictors, family=family)
    coordinates, first = body.coordinates.beside(logit.coordinates), family.theta_follows
    lost = [name for name in location.names if name not in predictors[-1].names]
    aliased = (family.label(k, name) for k in range(first, len(predictors)) for name in lost)
    return dataclasses.replace(
        body,
        design=design,
        coordinates=coordinates,
        aliased=(*body.aliased, *aliased),
        sample_summary=data.whole.sample_summary,
        atoms=atoms,
        first=np.append(body.first, logit.first),
        first_smoothing={**first_smoothing(design, coordinates), **body.first_smoothing},
    )


def _classes(atoms: Atoms, rows: Rows) -> Rows:
    return dataclasses.replace(rows, y=atoms.classes(rows.y, rows.exact) * 1.0, censored=None)


def _has_maximum(logit: RegressionSpecification, sample: Sample) -> bool:
    options, start = SolverOptions(logit.design.names), logit.coordinates.from_theta(logit.start)
    try:
        solution = newton.solve(logit.likelihood(sample), start, options, logit.search().penalty())
        information_root(solution, options)
    except NoMaximumError:
        return False
    return True
