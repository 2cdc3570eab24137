"""All that a model learns from its data before θ."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cdewlr._data.roles import Roles
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._distribution.training_range import TrainingRange
from cdewlr._formula.design import Column, Design
from cdewlr._formula.factors import Factor
from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._likelihood.kernels import Kernel
from cdewlr._likelihood.likelihood import Likelihood
from cdewlr._likelihood.nodes import Nodes, Points
from cdewlr._likelihood.ties import Ties
from cdewlr._models import arrays
from cdewlr._regression.design import RegressionDesign
from cdewlr._response.atoms import Atoms
from cdewlr._response.supports import Support
from cdewlr._solvers.smoothing import Smoothing
from cdewlr._typing import Array


@dataclass(frozen=True)
class SampleSummary:
    """The rows, counted. Two fits with the same ``fingerprint`` saw the same responses.

    ``design_effect`` is Kish's: the factor by which sampling weights overstate the information.
    """

    roles: Roles
    n_rows: int
    nobs: float
    dropped: int
    censored: int
    fingerprint: int
    design_effect: float = 1.0


@dataclass(frozen=True)
class Expansion:
    """A ``formula`` that stands for a longer one, as given, and ``notes`` on what was chosen."""

    formula: str
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Part:
    """A factor of the likelihood, with its own ``block`` of θ. ``keeps`` marks the rows it uses."""

    spec: Specification
    sample: Sample
    block: slice
    keeps: Callable[[Rows], Array] = lambda rows: np.ones(len(rows), dtype=bool)


@dataclass(frozen=True)
class Specification:
    """``nodes`` are the ones to refine; ``fixed`` replaces them under the paper's rules.

    Only a smooth model has a ``training_range``.
    """

    design: arrays.AnyDesign
    support: Support
    center: float
    nodes: Nodes
    fixed: Points | None
    quadrature: str
    coordinates: Coordinates
    aliased: tuple[str, ...]
    sample_summary: SampleSummary
    ties: Ties | None
    expansion: Expansion | None = None
    training_range: TrainingRange | None = None
    atoms: Atoms | None = None

    @functools.cached_property
    def kernel(self) -> Kernel:
        assert not isinstance(self.design, RegressionDesign)
        return self.design.kernel(self.center)

    @property
    def formula(self) -> str:
        """As the user gave it. The design's has any dot written out."""
        return self.design.formula if self.expansion is None else self.expansion.formula

    @property
    def linear(self) -> bool:
        return isinstance(self.design, Design)

    @property
    def start(self) -> Array:
        """The θ from which a fit begins."""
        return self.coordinates.flat

    @property
    def components(self) -> list[str]:
        """The names of the smoothing parameters."""
        return list(dict.fromkeys(c.penalty for c in self.design.columns if c.penalty))

    def smoothing(self, fixed: Array) -> Smoothing:
        """A search for those of the :attr:`components` that are NaN in ``fixed``."""
        group = penalty_groups(self.design.columns)
        return Smoothing(
            group, np.diag(self.coordinates.scale) ** 2, fixed, edf_multiplier=self.edf_multipliers
        )

    @property
    def factors(self) -> list[Factor]:
        """Those of every formula in the model."""
        return [factor for each in self.design.designs for factor in each.factors.values()]

    @property
    def edf_multipliers(self) -> Array:
        """What each component's degrees of freedom count for, or it would chase the heavy rows.

        A random effect's strength is reported as a variance, so that is left alone.
        """
        random = {column.penalty for column in self.design.columns if column.random}
        return np.array(
            [1 if n in random else self.sample_summary.design_effect for n in self.components]
        )

    @property
    def learned(self) -> bool:
        """Whether this is a regression formula with ``shape="auto"``."""
        return False

    @property
    def constrained(self) -> Array:
        """The entries of θ that are solved for, and not estimated."""
        return np.empty(0, dtype=int)

    def as_recorded(self) -> Specification:
        """The model as a function of any θ, with nothing averaged over or solved for."""
        return dataclasses.replace(self, ties=None)

    @property
    def data_range(self) -> tuple[float, float] | None:
        """The least and greatest responses or censoring points, on a continuous support."""
        return None if self.nodes.mesh is None else self.nodes.mesh.axis.data_range

    @property
    def smooth(self) -> bool:
        return any(column.penalty for column in self.design.columns)

    def parts(self, sample: Sample) -> list[Part]:
        """The factors of the likelihood that can be maximised one at a time."""
        return [Part(self, sample, slice(0, len(self.design.columns)))]

    def point_mass_heights(self, rows: Rows) -> Array:
        """What each row adds to the log-likelihood, if its pile is spread over a cell."""
        if self.atoms is None or self.atoms.declared:
            return np.zeros(len(rows))
        return self.atoms.log_height(rows.y) * rows.weight

    def point_mass_llf(self, sample: Sample) -> float:
        if self.atoms is None or self.atoms.declared:
            return 0.0
        return float(sample.partitions.total(lambda rows: self.point_mass_heights(rows).sum()))

    def kernel_with(self, steps: Array | None) -> Kernel:
        """The kernel, with other ``steps`` for its numerical derivatives if they are given."""
        return self.kernel if steps is None else self.kernel.with_steps(steps)

    def likelihood(
        self, sample: Sample, coordinates: Coordinates | None = None, steps: Array | None = None
    ) -> Likelihood:
        return Likelihood.build(
            self.kernel_with(steps),
            coordinates or self.coordinates,
            self.fixed or self.nodes,
            arrays.each_row(self.design, sample),
            sample.n_rows,
            sample.nobs,
            self.ties,
            arrays.grouped(self.design, sample),
        )


def penalty_groups(columns: Sequence[Column]) -> Array:
    """The number of each column's smoothing parameter, in order of appearance; -1 for none."""
    numbers = {
        name: k for k, name in enumerate(dict.fromkeys(c.penalty for c in columns if c.penalty))
    }
    return np.array([numbers.get(column.penalty, -1) for column in columns], dtype=int)
