"""A regression formula with atoms: a multinomial logit for those, and a density for the rest.

The two share no parameter, so the likelihood is their product and each is fitted alone. θ is the
regression's and then the logit's.
"""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from cdewlr._data.roles import Roles
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._distribution.atoms import LawWithAtoms
from cdewlr._distribution.law import FittedLaw, Notes
from cdewlr._formula.design import Column, Design
from cdewlr._models.fit import Fit
from cdewlr._models.regression import RegressionFit, RegressionSpecification
from cdewlr._models.specification import Part, Specification
from cdewlr._regression.design import RegressionDesign
from cdewlr._response.atoms import off_atoms, on_atom
from cdewlr._typing import Array


@dataclass(frozen=True)
class HurdleDesign(RegressionDesign):
    """``odds`` is a kernel whose response numbers the atoms from 1, and is 0 off them."""

    odds: Design

    @property
    def designs(self) -> tuple[Design, ...]:
        return (*super().designs, self.odds)

    def _more_columns(self) -> tuple[Column, ...]:
        return self.odds.columns


def numbered(values: tuple[float, ...], rows: Rows) -> Rows:
    """The rows as the logit sees them."""
    y = np.where(on_atom(values, rows), np.searchsorted(values, rows.y) + 1.0, 0.0)
    return dataclasses.replace(rows, y=y, censored=None)


def for_odds(values: tuple[float, ...], sample: Sample) -> Sample:
    roles = Roles(sample.roles.freq_weights, sample.roles.sampling_weights)
    return dataclasses.replace(sample.map(functools.partial(numbered, values)), roles=roles)


@dataclass(frozen=True, kw_only=True)
class HurdleSpecification(Specification):
    design: HurdleDesign
    body: RegressionSpecification
    odds: Specification

    @property
    def learned(self) -> bool:
        return self.body.learned

    @property
    def constrained(self) -> Array:
        return self.body.constrained

    @property
    def data_range(self) -> tuple[float, float]:
        return self.body.extent

    def parts(self, sample: Sample) -> list[Part]:
        assert self.atoms is not None
        count, keeps = (
            len(self.body.design.columns),
            functools.partial(off_atoms, self.atoms.values),
        )
        return [
            Part(self.body, sample.where(keeps), slice(0, count), keeps),
            Part(
                self.odds,
                for_odds(self.atoms.values, sample),
                slice(count, len(self.design.columns)),
            ),
        ]


@dataclass(frozen=True, kw_only=True)
class HurdleFit(Fit):
    """``body`` and ``odds`` each keep their own model's covariance."""

    spec: HurdleSpecification
    body: RegressionFit
    odds: Fit

    @functools.cached_property
    def theta(self) -> Array:
        return np.append(self.body.theta, self.odds.theta)

    @functools.cached_property
    def root(self) -> Array:
        jacobian = linalg.block_diag(self.body.jacobian, self.odds.coordinates.scale)
        return jacobian @ self.covariance.root

    @property
    def main(self) -> Fit:
        return self.body

    def parts(self, sample: Sample) -> list[tuple[Fit, Part]]:
        return list(zip((self.body, self.odds), self.spec.parts(sample), strict=True))

    def law(self, frame: pd.DataFrame, notes: Notes | None = None) -> FittedLaw:
        atoms, classes = self.spec.atoms, self.odds.law(frame, notes)
        assert atoms is not None
        at = classes.everywhere(*range(len(atoms.values) + 1))
        logs = classes.log_density(at)

        def gradient() -> Array:
            scores = classes.score(at)
            return np.pad(scores[1:] - scores[0], ((0, 0), (len(self.body.phi), 0), (0, 0)))

        return LawWithAtoms(
            self.body.law(frame, notes), atoms, logs[1:] - logs[0], gradient, len(self.phi)
        )


def joined(spec: HurdleSpecification, body: Fit, odds: Fit) -> HurdleFit:
    """One record of both fits, with the model's covariance."""
    assert isinstance(body, RegressionFit)
    fits = body, odds
    ridges = [np.zeros(fit.information.shape) if fit.ridge is None else fit.ridge for fit in fits]
    lassos = [0 * fit.phi if fit.lasso is None else fit.lasso for fit in fits]
    history = dict(body.convergence.history)
    path = np.asarray(history["params"])
    history["params"] = np.hstack([path, np.tile(odds.theta, (len(path), 1))])
    history["llf"] = np.asarray(history["llf"]) + odds.llf
    failure = body.convergence.failure or odds.convergence.failure
    return HurdleFit(
        spec=spec,
        coordinates=body.coordinates.beside(odds.coordinates),
        phi=np.append(body.phi, odds.phi),
        llf=body.llf + odds.llf,
        information=linalg.block_diag(body.information, odds.information),
        covariance=dataclasses.replace(
            body.covariance, root=linalg.block_diag(body.covariance.root, odds.covariance.root)
        ),
        nodes=body.nodes,
        convergence=dataclasses.replace(body.convergence, failure=failure, history=history),
        edf=np.append(body.edf, odds.edf),
        ridge=linalg.block_diag(*ridges) if any(fit.ridge is not None for fit in fits) else None,
        lasso=np.concatenate(lassos) if any(fit.lasso is not None for fit in fits) else None,
        smoothing={**body.smoothing, **odds.smoothing},
        held=(*body.held, *odds.held),
        body=body,
        odds=odds,
    )
