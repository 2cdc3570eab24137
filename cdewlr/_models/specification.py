"""All that a model learns from its data before θ."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cdewlr._data.roles import Roles
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._distribution.training_range import TrainingRange
from cdewlr._formula.design import Column
from cdewlr._formula.factors import Factor
from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._likelihood.likelihood import Likelihood
from cdewlr._likelihood.nodes import Nodes, Points
from cdewlr._likelihood.ties import Ties
from cdewlr._models import arrays
from cdewlr._response.atoms import Atoms
from cdewlr._response.supports import Support
from cdewlr._solvers.base import Solution
from cdewlr._solvers.smoothing import Rule, Smoothing
from cdewlr._typing import Array

if TYPE_CHECKING:
    from cdewlr._models.fit import Fit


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
class Specification(ABC):
    """``nodes`` are the ones to refine; ``fixed`` replaces them under the paper's rules.

    Only a smooth model has a ``training_range``. An ``automatic`` one was partly left to the
    defaults, and may have a ``fallback`` to build if its fit fails the check. A fit's has none.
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
    automatic: bool = False
    fallback: Callable[[], Specification] | None = None

    linear = False  # whether the log density is linear in θ
    obstacle = ""  # what keeps every model of this kind from being one stacked GLM

    @property
    def formula(self) -> str:
        """As the user gave it. The design's has any dot written out."""
        return self.design.formula if self.expansion is None else self.expansion.formula

    @property
    def start(self) -> Array:
        """The θ from which a fit begins."""
        return self.coordinates.flat

    @property
    def components(self) -> list[str]:
        """The names of the smoothing parameters."""
        return list(dict.fromkeys(c.penalty for c in self.design.columns if c.penalty))

    def starting_from(self, theta: Mapping[str, float], smoothing: Mapping[str, float]) -> Any:
        """The same model, to be fitted from these values if it can make use of them."""
        return self

    def rules(self, fixed: Mapping[str, float], special: Mapping[str, Rule] = {}) -> list[Rule]:
        """How each of the :attr:`components` is chosen. Under sampling weights its edf count for
        more, or it would chase the heavy rows.
        """
        found = []
        for name, effect in zip(self.components, self.design_effects, strict=True):
            rule = special.get(name, Rule())
            value, multiplier = fixed.get(name, rule.fixed), rule.edf_multiplier * effect
            found.append(dataclasses.replace(rule, fixed=value, edf_multiplier=multiplier))
        return found

    def search(self, fixed: Mapping[str, float] = {}) -> Smoothing:
        """A search for the smoothing parameters that are not ``fixed``."""
        group = penalty_groups(self.design.columns)
        return Smoothing(group, np.diag(self.coordinates.scale) ** 2, self.rules(fixed))

    @property
    def factors(self) -> list[Factor]:
        """Those of every formula in the model."""
        return [factor for each in self.design.designs for factor in each.factors.values()]

    @property
    def design_effects(self) -> Array:
        """Each component's. A random effect has none, since its variance is reported."""
        random = {column.penalty for column in self.design.columns if column.random}
        effect = self.sample_summary.design_effect
        return np.array([1 if name in random else effect for name in self.components])

    @property
    def counted(self) -> slice:
        """The coefficients that count in a sandwich's small-sample factor."""
        return slice(None)

    @property
    def learned(self) -> bool:
        """Whether this is a regression formula with ``shape="auto"``."""
        return False

    @property
    def free_tails(self) -> bool:
        """Whether this is a regression whose form comes from the data, and ends with them."""
        return False

    @property
    def constrained(self) -> Array:
        """The entries of θ that are solved for, and not estimated."""
        return np.empty(0, dtype=int)

    def as_recorded(self) -> Specification:
        """The model as a function of any θ, with nothing averaged over or solved for."""
        return dataclasses.replace(self, ties=None)

    @property
    def smooth(self) -> bool:
        return any(column.penalty for column in self.design.columns)

    def widened(self, root: Array, solution: Solution, edf: Array) -> Array:
        """A covariance's root, with any allowance that this kind of model needs."""
        return root

    def point_mass_heights(self, rows: Rows) -> Array:
        """What each row adds to the log-likelihood, if its pile is spread over a cell."""
        if self.atoms is None or self.atoms.declared:
            return np.zeros(len(rows))
        return self.atoms.log_height(rows.y) * rows.weight

    def point_mass_llf(self, sample: Sample) -> float:
        if self.atoms is None or self.atoms.declared:
            return 0.0
        return float(sample.partitions.total(lambda rows: self.point_mass_heights(rows).sum()))

    @property
    @abstractmethod
    def data_range(self) -> tuple[float, float] | None:
        """The least and greatest responses or censoring points, on a continuous support."""

    @abstractmethod
    def likelihood(
        self, sample: Sample, coordinates: Coordinates | None = None, steps: Array | None = None
    ) -> Likelihood:
        """``steps`` are for numerical derivatives, if there are any."""

    @abstractmethod
    def null_model(self, sample: Sample) -> tuple[Likelihood, Array] | None:
        """The likelihood in the directions of φ that give covariates no effect, and those."""

    @abstractmethod
    def record(self, solution: Solution, root: Array, **fields: Any) -> Fit:
        """The fit with these fields. ``root`` is that of the inverse penalised information."""


def penalty_groups(columns: Sequence[Column]) -> Array:
    """The number of each column's smoothing parameter, in order of appearance; -1 for none."""
    numbers = {
        name: k for k, name in enumerate(dict.fromkeys(c.penalty for c in columns if c.penalty))
    }
    return np.array([numbers.get(column.penalty, -1) for column in columns], dtype=int)
