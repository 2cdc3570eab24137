"""What the engine asks of a family. To write one, start from ``parametric.py``.

A row's log-likelihood depends on K additive predictors η, and on d parameters θ that all rows
share. The engine supplies the predictors' columns and penalties, the sums over rows, the
covariances and everything that is read from a distribution.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cdewlr._distribution.law import FittedLaw, Notes
from cdewlr._formula.design import Column, Design
from cdewlr._likelihood.kernels import Covariates, Kernel
from cdewlr._likelihood.nodes import Nodes
from cdewlr._likelihood.observations import Observations
from cdewlr._likelihood.sums import Integrals
from cdewlr._likelihood.ties import Ties
from cdewlr._regression.predictors import Predictor, RegressionCovariates
from cdewlr._regression.responses import Responses
from cdewlr._response.supports import Support
from cdewlr._response.transforms import Transform
from cdewlr._solvers.smoothing import Rule
from cdewlr._typing import Array

FAMILIES: dict[str, type[Family]] = {}  # by their tags in a saved file
# The sum over all training rows of a function of their predictors (K, n) and their responses.
OverRows = Callable[[Callable[[Array, Responses], Any]], Any]


@dataclass
class RowTerms:
    """Each row's log-likelihood ``value`` (n,), and its derivatives.

    Those in η are ``first`` (K, n) and ``second`` (K, K, n). ``theta`` is (d, n), and ``mixed``
    (k, d, n) is for the first k predictors. The second derivative in θ and its expected information
    are (d, d), already summed with the rows' weights.
    """

    value: Array
    first: Array
    second: Array
    theta: Array
    mixed: Array
    theta_second: Array
    theta_expected: Array

    @classmethod
    def zeros(cls, count: int, size: int, n: int) -> RowTerms:
        shapes = (n,), (count, n), (count, count, n), (size, n), (count, size, n)
        return cls(*map(np.zeros, (*shapes, (size, size), (size, size))))

    def __add__(self, other: RowTerms) -> RowTerms:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return RowTerms(*(ours + theirs for ours, theirs in pairs))

    def __mul__(self, factor: float) -> RowTerms:
        return self if factor == 1 else RowTerms(*(factor * v for v in vars(self).values()))

    @classmethod
    def joined(cls, parts: Sequence[RowTerms], rows: Sequence[Array]) -> RowTerms:
        """The terms of all rows, from those of each part and the numbers of its ``rows``."""
        if len(parts) == 1:
            return parts[0]
        order = np.argsort(np.concatenate(rows), kind="stable")
        fields = list(zip(*(vars(part).values() for part in parts), strict=True))
        by_row = (np.concatenate(each, axis=-1).take(order, axis=-1) for each in fields[:5])
        return cls(*by_row, *(np.sum(each, axis=0) for each in fields[5:]))

    def put(self, which: Array, other: RowTerms) -> None:
        """Fill in the rows ``which``, for as many predictors as ``other`` has."""
        count = len(other.first)
        self.value[which], self.first[:count, which] = other.value, other.first
        self.second[:count, :count, which] = other.second
        self.theta[:, which], self.mixed[:count, :, which] = other.theta, other.mixed
        self.theta_second += other.theta_second
        self.theta_expected += other.theta_expected


class Member(ABC):
    """A family at one θ, with whatever all rows share already computed.

    ``normalizer`` is the one integral that serves every row with no window, if there is one. If it
    is ``orthogonal``, the first predictor shares no expected information with anything else.
    """

    theta: Array
    normalizer: Integrals | None = None
    orthogonal = False

    @abstractmethod
    def terms(self, eta: Array, rows: Responses) -> RowTerms:
        """The rows' log-likelihoods, censoring and truncation included."""

    def information(self, eta: Array, rows: Responses) -> Array:
        """Each predictor's expected information from each row (K, n), were none censored."""
        return np.fmax(-np.einsum("kkn->kn", self.terms(eta, rows).second), 1e-12)

    def integrals(self, eta: Array, rows: Responses) -> list[Integrals]:
        """The integrals of the family's kernel that :meth:`terms` takes, so as to check them."""
        return []

    def information_slopes(self) -> tuple[Array, Array, Array] | None:
        """What REML needs: the gradient of the log of the first predictor's information in η and
        in θ, and a positive stand-in for its Hessian in θ. None gives maximum likelihood.
        """
        return None

    @functools.cached_property
    def information_in_theta(self) -> list[Array]:
        """The gradient in θ of the log of :meth:`information`, for the leading predictors that have
        one. A random effect in any other is integrated out with the observed information.
        """
        return [] if (slopes := self.information_slopes()) is None else [slopes[1]]

    def chain(self, score: Array) -> tuple[Array, Array]:
        """How θ moves with its free entries, and what constraints add to the information."""
        return np.eye(len(score)), np.zeros((len(score),) * 2)

    def misfit(self, over_rows: OverRows) -> float:
        """The squared bias of the first predictor's level, in units of its variance."""
        return 0.0


@dataclass(frozen=True)
class NewRows:
    """Rows whose distributions are wanted, under a fit's whole ``theta``.

    ``error`` (n,) is the first predictor's variance, if the family has a ``widening``. ``center``
    is a typical response.
    """

    theta: Array
    covariates: RegressionCovariates
    error: Array
    nodes: Nodes
    support: Support
    center: float
    notes: Notes


class Ratio(NamedTuple):
    """What exp(``sign`` · β) is, for a coefficient β of the first predictor.

    ``kind`` is one word, such as "hazard", and ``meaning`` completes "Each ratio compares". If
    ``per_scale``, β is first divided by the constant scale.
    """

    kind: str
    meaning: str
    sign: float = 1.0
    per_scale: bool = False


class Family(ABC):
    """A frozen dataclass. A subclass gives a ``tag``, under which its fields are saved.

    ``predictors`` names the additive predictors. The first takes the formula's terms, and the
    second those of ``scale=``. ``columns`` describe θ, and ``kernel`` is what the nodes integrate.
    A family with ``free_tails`` says nothing of what lies beyond the data. A ``learned`` one takes
    its shape from the residuals. One that is fitted ``by_observed_information`` needs no expected.
    A ``robust`` one's first predictor holds if the rest is wrong, so its default is a sandwich.
    """

    tag = ""
    predictors: tuple[str, ...]
    kernel: Kernel
    columns: tuple[Column, ...] = ()
    designs: tuple[Design, ...] = ()  # any formulas of its own
    transform: Transform | None = None
    constrained: Array = np.empty(0, dtype=int)  # entries of θ that are solved for
    notes: Sequence[str] = ()  # for the foot of a summary
    widening: Array | None = (
        None  # a root of the first predictor's covariance, if laws take that in
    )
    share: float = 1.0  # of the rows that inform the first predictor and θ
    learned = robust = free_tails = by_observed_information = False
    title, own_heading = "Regression Results", "Shape"

    def __init_subclass__(cls) -> None:
        FAMILIES.update({cls.tag: cls} if vars(cls).get("tag") else {})

    @abstractmethod
    def member(self, theta: Array, nodes: Nodes) -> Member | None:
        """None if no member has this θ."""

    @abstractmethod
    def law(self, rows: NewRows) -> FittedLaw:
        """The rows' distributions."""

    @abstractmethod
    def describe(self, theta: Array, response: str, support: Support) -> list[str]:
        """The lines with which a summary says what was fitted."""

    @property
    def headings(self) -> list[str]:
        """A summary's heading for each predictor."""
        return [name.capitalize() for name in self.predictors]

    @property
    def theta_follows(self) -> int:
        """How many predictors have their coefficients before θ."""
        return len(self.predictors)

    def label(self, predictor: int, name: str) -> str:
        """The name in ``params`` of a predictor's column or term."""
        return f"{self.predictors[predictor]}[{name}]" if predictor else name

    def own_label(self, name: str) -> str:
        """The same for one of the family's own."""
        return f"shape[{name}]"

    def transformed(self, response: str) -> str:
        """What the first predictor is on the scale of."""
        return response if self.transform is None else self.transform._of(response)

    @property
    def transform_name(self) -> str:
        return str(self.transform or "identity")

    def ratios(self, support: Support, constant_scale: bool, censored: bool) -> list[Ratio]:
        """The ratios that are the same for every row, with the usual one first."""
        return []

    def unconstrained(self) -> Family:
        return self

    def covariates(self, frame: pd.DataFrame, first: Predictor) -> Covariates:
        """Any covariates that the family reads for itself."""
        return Covariates(np.ones((1, len(frame))))

    def responses(self, support: Support, ties: Ties | None, rows: Observations) -> Responses:
        if ties is not None:
            rows = replace(rows, censored=ties.past_their_cells(rows.censored))
        return Responses.of(support, self.transform, ties, rows)

    def log_prior(self, theta: Array) -> tuple[float, Array, Array]:
        """A barrier that keeps θ finite, with its gradient and minus its Hessian."""
        return 0.0, np.zeros(len(theta)), np.zeros((len(theta),) * 2)

    def rules(self, nobs: float) -> Mapping[str, Rule]:
        """How to choose the smoothing parameters of ``columns``, where that is not as usual."""
        return {}

    def fitted(self, over_rows: OverRows, first_root: Array) -> Family:
        """The family with whatever its predictions need to know of the fit.

        ``first_root`` is a square root of the covariance of the first predictor's coefficients.
        """
        return self
