"""The record of a finished fit: all that prediction and inference need, and no data."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._formula.structure import Structure
from cdewlr._inference.law import Law, Notes
from cdewlr._numerics.nodes import Nodes
from cdewlr._numerics.tabulate import Density
from cdewlr._typing import Array


@dataclass(frozen=True)
class Covariance:
    """``root`` times its transpose is the covariance of φ.

    ``meat`` is the score's covariance, where that is not the information. ``draws`` holds a
    bootstrap's θ, one row a replicate.
    """

    kind: str
    root: Array
    description: str = ""
    meat: Array | None = None
    draws: Array | None = None


@dataclass(frozen=True)
class Course:
    """How the solver went."""

    method: str
    variant: str
    failure: str | None
    history: Mapping[str, Any]
    quadrature_nodes: int
    integration_error: float


@dataclass(frozen=True)
class Fit:
    """``nodes`` are accurate ones for the training rows, even if the fit used the paper's grid.

    ``freedom`` is each coefficient's effective degrees of freedom. ``ridge`` and ``lasso`` are
    the penalty in φ, and ``smoothing`` the strength of each smooth component.
    """

    structure: Structure
    phi: Array
    llf: float
    information: Array
    covariance: Covariance
    nodes: Nodes
    course: Course
    freedom: Array
    ridge: Array | None = None
    lasso: Array | None = None
    smoothing: Mapping[str, float] = field(default_factory=dict)

    @functools.cached_property
    def theta(self) -> Array:
        return self.structure.coordinates.scale @ self.phi

    @functools.cached_property
    def root(self) -> Array:
        """A square root of θ's covariance."""
        return self.structure.coordinates.scale @ self.covariance.root

    @property
    def penalized(self) -> bool:
        return self.ridge is not None or self.lasso is not None

    def law(self, frame: pd.DataFrame, notes: Notes | None = None) -> Law:
        structure = self.structure
        rows = structure.design.rows(frame)
        density = Density(structure.kernel, self.theta, rows, np.arange(len(frame)))
        return Law(density, self.nodes, structure.support, notes or Notes())
