"""The record of a finished fit: all that prediction and inference need, and no data."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from cdewlr._checks import check_choice
from cdewlr._data.sample import Sample
from cdewlr._distribution.law import FittedLaw, Notes
from cdewlr._distribution.training_range import EVERYWHERE, TrainingRange
from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._likelihood.likelihood import Likelihood
from cdewlr._likelihood.nodes import Nodes
from cdewlr._models.effects import GroupEffects, VarianceComponents
from cdewlr._models.specification import Specification
from cdewlr._regression.family import Ratio
from cdewlr._solvers.penalty import Penalty
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError


@dataclass(frozen=True)
class Covariance:
    """``root`` times its transpose is the covariance of φ.

    ``meat`` is the score's covariance, where that is not the information. ``draws`` holds a
    bootstrap's θ, one row a replicate. ``groups`` names the data's columns that gave clusters.
    ``df`` replaces the residual degrees of freedom in t and F tests, and ``use_t`` asks for those.
    """

    kind: str
    root: Array
    description: str = ""
    meat: Array | None = None
    draws: Array | None = None
    groups: tuple[str, ...] = ()
    df: float | None = None
    use_t: bool = False


@dataclass(frozen=True)
class Convergence:
    """How the solver went."""

    method: str
    variant: str
    failure: str | None
    history: Mapping[str, Array | int]
    quadrature_nodes: int
    integration_error: float


class Wording(NamedTuple):
    """``sections`` has a mask of the coefficients under each heading of a summary. ``scale`` says
    what their names mean, if the response is transformed or has labels.
    """

    title: str
    lead: list[str]
    sections: Mapping[str, Array]
    scale: list[str]
    notes: list[str]
    transform: str = ""


@dataclass(frozen=True)
class Fit(ABC):
    """``nodes`` are accurate ones for the training rows, even if the fit used the paper's grid.

    ``edf`` is each coefficient's effective degrees of freedom. ``ridge`` and ``lasso`` are
    the penalty in φ, and ``smoothing`` the parameter of each smooth component. Those named in
    ``held`` were given, and not estimated. ``check`` is kept once it is known. If this fit replaced
    another, ``corrected`` says what that one missed.

    The ``spec`` is the model's own. A fit may work in other ``coordinates`` than the model
    suggests, as the lasso does, and with other ``steps`` for a numerical Jacobian.

    Random effects that were integrated out have ``components``, and ``effects`` if they have no
    columns. ``groups`` is that of :meth:`for_groups`.
    """

    spec: Specification
    coordinates: Coordinates
    phi: Array
    llf: float
    information: Array
    covariance: Covariance
    nodes: Nodes
    convergence: Convergence
    edf: Array
    ridge: Array | None = None
    lasso: Array | None = None
    smoothing: Mapping[str, float] = field(default_factory=dict)
    steps: Array | None = None
    held: tuple[str, ...] = ()
    check: pd.DataFrame | None = None
    corrected: str = ""
    version: int = 3  # of the format in which it was first saved, whose tests it keeps
    components: VarianceComponents | None = None
    effects: GroupEffects | None = None
    groups: str | None = None

    @functools.cached_property
    def theta(self) -> Array:
        return self.coordinates.scale @ self.phi

    @functools.cached_property
    def root(self) -> Array:
        """A square root of θ's covariance."""
        return self.coordinates.scale @ self.covariance.root

    @property
    def law_size(self) -> int:
        """A law's gradient is in θ, and then in the other errors of ``effects``."""
        return len(self.phi) + (self.effects.size(self.groups is None) if self.effects else 0)

    def in_errors(self, gradient: Array) -> Array:
        """Such gradients, along the last axis, as slopes in independent standard normals."""
        own, rest = gradient[..., : len(self.phi)] @ self.root, gradient[..., len(self.phi) :]
        return np.concatenate([own, rest], axis=-1) if rest.shape[-1] else own

    def least_df(self, gradient: Array) -> float:
        """The fewest degrees of freedom that any of them has."""
        if self.components is None:
            return self.df
        return float(self.df_of(gradient.reshape(-1, gradient.shape[-1])).min(initial=np.inf))

    @property
    def effects_edf(self) -> float:
        """Those of the effects that have no columns."""
        return 0.0 if self.effects is None else sum(self.effects.edf)

    @property
    def groups_text(self) -> str:
        """What a caption says of :meth:`for_groups`."""
        words = {"new": "in a new group", "zero": "with the random effects at zero"}
        return words.get(self.groups or "", "")

    def for_groups(self, groups: str | None) -> Fit:
        """The fit with every level forgotten. Their effects are then "new", or "zero"."""
        if groups is None:
            return self
        check_choice("groups", groups, ("new", "zero"))
        if not any(factor.random for factor in self.spec.factors):
            raise CDEError("groups= is for a model with random effects, such as (1 | g).")
        design = self.spec.design.without_levels()  # type: ignore[union-attr]
        return replace(self, spec=replace(self.spec, design=design), groups=groups)

    @property
    def penalty(self) -> Penalty:
        return Penalty(self.ridge, self.lasso)

    @property
    def training_range(self) -> TrainingRange:
        return self.spec.training_range or EVERYWHERE

    @property
    def df(self) -> float:
        """The degrees of freedom of intervals: infinite for the normal distribution."""
        if not self.covariance.use_t:
            return np.inf
        return (
            self.covariance.df
            or self.spec.sample_summary.nobs - float(self.edf.sum()) - self.effects_edf
        )

    def df_of(self, contrasts: Array, use_t: bool | None = None) -> Array:
        """The same for each row's combination of θ: with random effects, Satterthwaite's."""
        usual = (
            replace(self, covariance=replace(self.covariance, use_t=True)).df if use_t else self.df
        )
        if self.components is None or self.covariance.df or usual == np.inf:
            return np.full(len(contrasts), usual)
        return np.minimum(self.components.satterthwaite(contrasts), self.spec.sample_summary.nobs)

    @property
    def penalized(self) -> bool:
        return self.ridge is not None or self.lasso is not None

    @functools.cached_property
    def prior_variances(self) -> Array:
        """Each coefficient's variance under its penalty; infinite if it has none."""
        parameters = [self.smoothing.get(c.penalty, 0.0) for c in self.spec.design.columns]
        with np.errstate(divide="ignore"):
            return 1 / np.array(parameters, dtype=float)

    def likelihood(self, sample: Sample) -> Likelihood:
        """The likelihood in φ, on the nodes that the fit used."""
        found = self.spec.likelihood(sample, self.coordinates, self.steps)
        return found.on(self.spec.fixed or self.nodes)

    @abstractmethod
    def law(
        self, frame: pd.DataFrame, notes: Notes | None = None, known: dict[int, Array] | None = None
    ) -> FittedLaw:
        """These rows' distributions. ``known`` keeps each factor's value on them, by its id."""

    @abstractmethod
    def wording(self, response: str) -> Wording:
        """What a table says of the model, if the response goes by this name."""

    @abstractmethod
    def ratios(self) -> list[Ratio]:
        """The ratios that are the same for every row, with the usual one first."""

    @property
    @abstractmethod
    def ratio_columns(self) -> Array:
        """A mask of the coefficients that give those."""
