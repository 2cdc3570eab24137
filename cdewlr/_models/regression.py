"""What a regression formula learns from its data before θ, and the record of its fit."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from cdewlr._data.sample import Sample
from cdewlr._distribution.law import FittedLaw, Notes
from cdewlr._likelihood.coordinates import Coordinates, rescaled
from cdewlr._likelihood.likelihood import Likelihood
from cdewlr._models import arrays
from cdewlr._models.fit import Fit, Wording
from cdewlr._models.predictors import FittedPredictors
from cdewlr._models.specification import Specification, penalty_groups
from cdewlr._regression.design import RegressionDesign
from cdewlr._regression.family import Family, NewRows, Ratio
from cdewlr._regression.likelihood import AdditiveLikelihood
from cdewlr._regression.marginal import Anchor, MarginalEvaluation, MarginalLikelihood
from cdewlr._regression.mixing import Mixing
from cdewlr._regression.responses import limits
from cdewlr._regression.smoothing import RegressionSmoothing, rules_for
from cdewlr._regression.start import least_smoothing
from cdewlr._regression.variances import Variances
from cdewlr._solvers.base import Solution, inverse_root
from cdewlr._solvers.penalty import Penalty
from cdewlr._typing import Array


@dataclass(frozen=True, kw_only=True)
class RegressionSpecification(Specification):
    """The coordinates' ``flat`` is a θ with no covariate effects.

    A fit begins from ``first`` and ``first_smoothing``. ``extent`` is the range of the responses.
    """

    design: RegressionDesign
    first: Array
    first_smoothing: Mapping[str, float]
    extent: tuple[float, float]

    obstacle = "a regression formula"

    @property
    def start(self) -> Array:
        return self.first

    @property
    def learned(self) -> bool:
        return self.design.family.learned

    @property
    def free_tails(self) -> bool:
        return self.learned or self.design.family.free_tails

    @property
    def constrained(self) -> Array:
        return self.design.own.start + self.design.family.constrained

    @property
    def counted(self) -> slice:
        return self.design.blocks[0]

    @property
    def data_range(self) -> tuple[float, float]:
        return self.extent

    def starting_from(self, theta: Mapping[str, float], smoothing: Mapping[str, float]) -> Any:
        """The same model, with these values for whichever of them it has."""
        first = np.array(
            [theta.get(n, v) for n, v in zip(self.design.names, self.first, strict=True)]
        )
        own = {name: smoothing.get(name, value) for name, value in self.first_smoothing.items()}
        return dataclasses.replace(self, first=first, first_smoothing=own)

    def search(self, fixed: Mapping[str, float] = {}) -> RegressionSmoothing:
        design, nobs = self.design, self.sample_summary.nobs * self.design.family.share
        summary, unit = self.sample_summary, np.diag(self.coordinates.scale) ** 2
        events = nobs * (1 - summary.censored / summary.n_rows / 2)
        rules = self.rules(fixed, rules_for(design, nobs, unit, events))
        pairs = zip(self.components, rules, strict=True)
        return RegressionSmoothing(
            penalty_groups(design.columns),
            unit,
            rules,
            np.array([r.fixed if r.fixed > 0 else self.first_smoothing[n] for n, r in pairs]),
            tolerance=float(np.clip(5e-5 * nobs * self.learned, 0.01, 0.2)),
            least=least_smoothing(nobs, design.blocks[0].stop),
            reml=self.learned or any(column.penalty for column in design.predictors[0].columns),
        )

    def as_recorded(self) -> RegressionSpecification:
        design = dataclasses.replace(self.design, family=self.design.family.unconstrained())
        return dataclasses.replace(self, ties=None, design=design)

    def likelihood(
        self, sample: Sample, coordinates: Coordinates | None = None, steps: Array | None = None
    ) -> AdditiveLikelihood:
        white, design = self.coordinates, self.design
        other = coordinates is not None and not np.array_equal(coordinates.scale, white.scale)
        empty = AdditiveLikelihood(
            kernel=design.family.kernel,
            coordinates=coordinates or white,
            nodes=self.nodes,
            ties=self.ties,
            design=design,
            support=self.support,
            white=white,
            windows=sample.roles.windows or limits(self.support, design.transform) is not None,
            mix=white.from_theta(coordinates.scale) if coordinates and other else None,
        )
        return empty.over(arrays.each_row(design, sample), sample.n_rows, sample.nobs)

    def null_model(self, sample: Sample) -> tuple[Any, Array]:
        """The directions are found block by block, since constrained entries must not be mixed."""
        white, design = self.coordinates, self.design
        free = [white[block].split_varying()[1] for block in design.blocks]
        kept = np.abs(white.varying[:, design.own]).sum(axis=0) == 0
        free.insert(design.family.theta_follows, np.eye(len(kept))[:, kept])
        mix = linalg.block_diag(*free)
        restricted = dataclasses.replace(white, scale=white.scale @ mix)
        return dataclasses.replace(self.likelihood(sample), mix=mix, coordinates=restricted), mix

    def widened(self, root: Array, solution: Solution, edf: Array) -> Array:
        """A family learned from the residuals flatters them, as a fitted variance does. And where
        it misfits, the location's level is less certain than the likelihood says.
        """
        if not self.learned:
            return root
        likelihood: Any = solution.likelihood
        body, first = slice(self.design.own.stop), self.design.blocks[0]
        root, nobs = root.copy(), self.sample_summary.nobs * self.design.family.share
        counts = [not c.random or self.expansion is not None for c in self.design.columns]
        root[body] *= np.sqrt(nobs / max(nobs - edf[body] @ counts[body], 1))
        over_rows = functools.partial(likelihood.over_rows, solution.phi)
        bias = likelihood.pass_at(solution.phi).member.misfit(over_rows)
        if not bias or (level := likelihood.level()) is None:
            return root
        variance = 1 / np.sum((level[first] @ inverse_root(root[first] @ root[first].T)) ** 2)
        if isinstance(at := solution.at, MarginalEvaluation):  # given the effects, too
            variance = 1 / (level[first] @ at.mode.sums.square @ level[first])
        return np.column_stack([root, np.sqrt(variance * bias) * level])

    def record(self, solution: Solution, root: Array, **fields: Any) -> RegressionFit:
        likelihood: Any = solution.likelihood
        phi, jacobian = solution.phi, likelihood.jacobian(solution.phi)
        first = self.design.blocks[0]
        first_root = rescaled(jacobian, root)[first]
        if self.learned and likelihood.windows:
            # Windows can hide the centre, whose error the scale then cancels. So hold that still.
            given = solution.penalty.curvature(solution.at.information)[first, first]
            first_root = rescaled(jacobian[first, first], inverse_root(given))
        family = self.design.family.fitted(functools.partial(likelihood.over_rows, phi), first_root)
        own = {"params": likelihood.theta(phi), "jacobian": jacobian, "tilt": solution.penalty.tilt}
        return RegressionFit(spec=self, family=family, **own, **fields)


@dataclass(frozen=True, kw_only=True)
class RegressionFit(Fit):
    """``params`` is θ, and ``jacobian`` is dθ/dφ there: constrained entries are not linear in φ.

    ``family`` is the design's, as fitted. ``tilt`` is the slope that REML adds to the likelihood.
    """

    spec: RegressionSpecification
    family: Family
    params: Array
    jacobian: Array
    tilt: Array | None

    @property
    def theta(self) -> Array:
        return self.params

    @functools.cached_property
    def root(self) -> Array:
        return rescaled(self.jacobian, self.covariance.root)

    @property
    def penalty(self) -> Penalty:
        return Penalty(self.ridge, self.lasso, self.tilt)

    def likelihood(self, sample: Sample) -> Likelihood:
        plain: Any = super().likelihood(sample)
        if (own := self.effects) is None:
            return plain
        units = [float(np.abs(root).max()) for root in own.roots]
        variances = Variances(
            units,
            [root / unit for root, unit in zip(own.roots, units, strict=True)],
            [False] * len(units),
        )
        anchor = Anchor(self.phi, own.modes, own.slopes @ self.coordinates.scale)
        return MarginalLikelihood.of(plain, variances=variances, units=np.empty(0), anchor=[anchor])

    def predictors(
        self, frame: pd.DataFrame, known: dict[int, Array] | None = None
    ) -> FittedPredictors:
        return FittedPredictors(
            self.spec.design, self.theta, self.effects, frame, self.law_size, known
        )

    def law(
        self, frame: pd.DataFrame, notes: Notes | None = None, known: dict[int, Array] | None = None
    ) -> FittedLaw:
        spec, own, widening = self.spec, self.predictors(frame, known), self.family.widening
        unknown, error = np.zeros((len(spec.design.predictors), len(frame))), np.zeros(len(frame))
        if self.groups != "zero":
            unknown = own.unknown(self.prior_variances, np.diag(self.information) != 0)
            error = error if widening is None else own.error(widening)
        # Where the location is mixed anyway, its own error is mixed too.
        unknown[0], error = np.where(
            unknown[0] > 0, (unknown[0] + error, 0 * error), (unknown[0], error)
        )
        rows = NewRows(
            self.theta,
            own.covariates,
            error,
            self.nodes,
            spec.support,
            spec.center,
            notes or Notes(),
        )
        if (self.effects is None and not unknown.any()) or not len(frame):
            return self.family.law(rows)
        sd = np.sqrt(unknown)

        def slopes(k: int) -> tuple[Array, Array | None]:
            return own.gradient(k), own.sd_gradient(k, sd[k])

        return Mixing(spec.design, self.family, rows, own.eta, sd, slopes, own.size).law()

    def ratios(self) -> list[Ratio]:
        design, roles = self.spec.design, self.spec.sample_summary.roles
        scales = design.predictors[1 : self.family.theta_follows]
        constant = all(set(each.names) <= {"Intercept"} and not each.offsets for each in scales)
        return self.family.ratios(self.spec.support, constant, roles.event is not None)

    @property
    def ratio_columns(self) -> Array:
        """With no intercept, the columns that span a constant are levels, and not ratios."""
        first = self.spec.design.predictors[0].columns
        found = np.array([c.a > 0 and not c.smooth for c in first], dtype=bool)
        if "Intercept" not in self.spec.design.names:
            level = self.spec.coordinates.split_varying()[1][: len(first)]
            found &= (
                np.abs(self.spec.coordinates.scale[: len(first), : len(first)] @ level).sum(axis=1)
                < 1e-8
            )
        return np.pad(found, (0, len(self.phi) - len(first)))

    def wording(self, response: str) -> Wording:
        design, family = self.spec.design, self.family
        sections: dict[str, Array] = {}
        pairs = list(zip(family.headings, design.blocks, strict=True))
        pairs.insert(family.theta_follows, (family.own_heading, design.own))
        for heading, block in pairs:
            sections.setdefault(heading, np.zeros(len(self.phi), dtype=bool))[block] = True
        lead = family.describe(self.theta[design.own], response, self.spec.support)
        scale, notes = [], list(family.notes)
        if (name := family.transformed(design.response.name)) != design.response.name:
            scale = [f"The location and the scale are those of {name}."]
        if any(own.formula == "auto" and own.columns[1:] for own in design.predictors):
            notes.insert(
                0, "The scale's covariates are centred, and their effects shrunk towards zero."
            )
        return Wording(family.title, lead, sections, scale, notes, family.transform_name)
