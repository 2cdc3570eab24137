"""What a kernel learns from its data before θ, and the record of its fit."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._data.sample import Sample
from cdewlr._distribution.atoms import LawWithAtoms
from cdewlr._distribution.density import Density
from cdewlr._distribution.law import FittedLaw, Notes
from cdewlr._distribution.mixture import MixtureKernel
from cdewlr._distribution.tabulated import TabulatedLaw
from cdewlr._distribution.tabulators import Tabulator
from cdewlr._formula.design import Design
from cdewlr._formula.function_design import FunctionDesign
from cdewlr._formula.new_levels import draw_new_levels, has_new_levels
from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._likelihood.kernels import Kernel
from cdewlr._likelihood.likelihood import KernelLikelihood, Likelihood
from cdewlr._models import arrays
from cdewlr._models.fit import Fit, Wording
from cdewlr._models.specification import Specification
from cdewlr._regression.family import Ratio
from cdewlr._solvers.base import Solution
from cdewlr._typing import Array


@dataclass(frozen=True)
class KernelSpecification(Specification):
    design: Design | FunctionDesign

    @functools.cached_property
    def kernel(self) -> Kernel:
        return self.design.kernel(self.center)

    @property
    def linear(self) -> bool:  # type: ignore[override]
        return isinstance(self.design, Design)

    @property
    def data_range(self) -> tuple[float, float] | None:
        return None if self.nodes.mesh is None else self.nodes.mesh.axis.data_range

    def null_model(self, sample: Sample) -> tuple[Likelihood, Array] | None:
        if not self.linear:
            return None
        free = self.coordinates.split_varying()[1]
        restricted = dataclasses.replace(self.coordinates, scale=self.coordinates.scale @ free)
        return self.likelihood(sample, restricted), free

    def record(self, solution: Solution, root: Array, **fields: Any) -> Fit:
        return KernelFit(spec=self, **fields)

    def kernel_with(self, steps: Array | None) -> Kernel:
        """The kernel, with other ``steps`` for its numerical derivatives if they are given."""
        return self.kernel if steps is None else self.kernel.with_steps(steps)

    def likelihood(
        self, sample: Sample, coordinates: Coordinates | None = None, steps: Array | None = None
    ) -> Likelihood:
        return KernelLikelihood.build(
            self.kernel_with(steps),
            coordinates or self.coordinates,
            self.fixed or self.nodes,
            arrays.each_row(self.design, sample),
            sample.n_rows,
            sample.nobs,
            self.ties,
            arrays.grouped(self.design, sample),
        )


@dataclass(frozen=True)
class KernelFit(Fit):
    spec: KernelSpecification

    def law(
        self, frame: pd.DataFrame, notes: Notes | None = None, known: dict[int, Array] | None = None
    ) -> FittedLaw:
        spec = self.spec
        rows = spec.design.covariates(frame)
        density = Density(spec.kernel_with(self.steps), self.theta, rows, np.arange(len(frame)))
        if (
            self.groups != "zero"
            and isinstance(spec.design, Design)
            and has_new_levels(spec.design, frame)
        ):
            density = self._over_new_levels(spec.design, density, frame)
        law, atoms = self._tabulated(density, notes), spec.atoms
        if atoms is None:
            return law
        at = law.everywhere(*atoms.values)
        odds = law.exponent(at) - law.log_norm
        return LawWithAtoms(law, atoms, odds, functools.partial(law.score, at), law.size)

    def _tabulated(self, density: Density, notes: Notes | None = None) -> TabulatedLaw:
        """The part of a kernel's law that is on no atom."""
        return TabulatedLaw(density, Tabulator.on(self.nodes), self.spec.support, notes or Notes())

    def _over_new_levels(self, design: Design, density: Density, frame: pd.DataFrame) -> Density:
        """The mixture of each row's densities, over the effects that its new levels might have."""
        each, log_norms = list(draw_new_levels(design, self.theta, self.prior_variances, frame)), []
        for covariates in each:
            one = dataclasses.replace(density, covariates=covariates)
            masses = one.exponent(np.array(design.atoms)) if design.atoms else np.empty(0)
            log_norms.append(np.logaddexp.reduce([self._tabulated(one).log_norm, *masses]))
        covariates = MixtureKernel.stack(each, log_norms)
        kernel = MixtureKernel(density.kernel, len(each), self.nodes)
        return Density(kernel, self.theta, covariates, density.index)

    def wording(self, response: str) -> Wording:
        spec, name, labels = self.spec, self.spec.design.response.name, self.spec.support.named
        scale = []
        if labels:
            scale = [
                f"In the terms, {name} counts its levels from 0 ({labels[0]}) to {len(labels) - 1}."
            ]
        elif spec.design.transform is not None:
            scale = [f"In the terms, {name} stands for {spec.design.transform._of(name)}."]
        measure = "probability" if spec.support.discrete else "density"
        lead = [f"Model:   a kernel, whose terms add up to the log {measure} of {response}"]
        lead += [f"         {note}" for note in scale]
        hint = ["For effects on the response's own scale, use get_margeff()."]
        notes = hint * (spec.smooth and bool(spec.design.kinds))
        every = np.ones(len(self.phi), bool)
        transform = str(spec.design.transform or "")
        return Wording("Conditional Density Results", lead, {"": every}, scale, notes, transform)

    def ratios(self) -> list[Ratio]:
        """Only a regression formula on evenly spaced values has any."""
        spec, values = self.spec, getattr(self.spec.support, "values", ())
        if spec.expansion is None or spec.design.transform or set(np.diff(values)) != {1}:
            return []
        which = "the higher value" if len(values) == 2 else "each value against the next below it"
        return [Ratio("odds", f"the odds of {which}")] * bool(self.ratio_columns.any())

    @property
    def ratio_columns(self) -> Array:
        columns = self.spec.design.columns
        if len({c.b for c in columns if c.a}) > 1:
            return np.zeros(len(columns), dtype=bool)
        return np.array([c.a > 0 and not c.smooth for c in columns])
