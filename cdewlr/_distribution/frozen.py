"""The public face of the fitted distributions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cdewlr._checks import check_between
from cdewlr._distribution import regions
from cdewlr._distribution.law import Law
from cdewlr._runtime.jobs import job
from cdewlr._typing import Array, Seed
from cdewlr.exceptions import CDEError, UnsupportedError


def check_levels(q: ArrayLike) -> Array:
    levels = np.asarray(q, dtype=float)
    if ((levels < 0) | (levels > 1)).any():
        raise CDEError("Probabilities must lie between 0 and 1: write 0.9 for the 90th percentile.")
    return levels


class ConditionalDistribution:
    """One fitted distribution a row, made by :meth:`CDEResults.get_distribution`.

    Arguments broadcast against the rows, as for a frozen SciPy distribution whose parameters
    have shape ``(n,)``: pass ``n`` values for one a row, or ``grid[:, None]`` for every grid
    point in every row. A row with a missing covariate gives NaN.
    """

    def __init__(self, law: Law, complete: Array) -> None:
        self._law, self._complete = law, complete

    def __len__(self) -> int:
        return len(self._complete)

    def __repr__(self) -> str:
        return f"<ConditionalDistribution: {len(self)} row(s) on {self._law.support}>"

    def _at(self, function: Callable[[Array], Array], values: ArrayLike) -> Array:
        values, n = np.asarray(values, dtype=float), len(self)
        try:
            shape = np.broadcast_shapes(values.shape, (n,))
        except ValueError as error:
            raise CDEError(
                f"Shape {values.shape} does not broadcast against {n} rows. For a grid in every "
                "row, pass grid[:, None]."
            ) from error
        if not (np.prod(shape) and self._complete.any()):
            return np.full(shape, np.nan)
        flat = np.broadcast_to(values, shape).reshape(-1, n)
        out = np.full(flat.shape, np.nan)
        with job():
            out[:, self._complete] = function(
                flat if self._complete.all() else flat[:, self._complete]
            )
        self._law.notes.flush()
        return out.reshape(shape)

    def _by_row(self, function: Callable[[], Array]) -> Array:
        return self._at(lambda _: function(), 0.0)

    def support(self) -> tuple[float, float]:
        """The least and greatest values of the support."""
        return self._law.support.bounds

    def logpdf(self, y: ArrayLike) -> Array:
        """The log density; on a discrete support, the log probability."""
        return self._at(self._law.log_density, y)

    def pdf(self, y: ArrayLike) -> Array:
        """The density; on a discrete support, the probability."""
        return np.exp(self.logpdf(y))

    def logpmf(self, y: ArrayLike) -> Array:
        """The log probability, on a discrete support."""
        if not self._law.discrete:
            raise UnsupportedError("A continuous response has no pmf. Use pdf.")
        return self.logpdf(y)

    def pmf(self, y: ArrayLike) -> Array:
        """The probability, on a discrete support."""
        return np.exp(self.logpmf(y))

    def cdf(self, y: ArrayLike) -> Array:
        """P(Y ≤ y)."""
        return self._at(lambda y: self._law.tail(y, 0), y)

    def sf(self, y: ArrayLike) -> Array:
        """P(Y > y), accurate relative to its own size."""
        return self._at(lambda y: self._law.tail(y, 1), y)

    def logcdf(self, y: ArrayLike) -> Array:
        """The log of :meth:`cdf`, also where that underflows."""
        return self._at(lambda y: self._law.log_tail(y, 0), y)

    def logsf(self, y: ArrayLike) -> Array:
        """The log of :meth:`sf`, also where that underflows."""
        return self._at(lambda y: self._law.log_tail(y, 1), y)

    def hazard(self, y: ArrayLike) -> Array:
        """f(y) / P(Y ≥ y)."""
        return np.exp(self._at(self._law.log_hazard, y))

    def ppf(self, q: ArrayLike) -> Array:
        """The least y with ``cdf(y) >= q``."""
        return self._at(self._law.quantile, check_levels(q))

    def isf(self, q: ArrayLike) -> Array:
        """The least y with ``sf(y) <= q``."""
        return self._at(lambda q: self._law.quantile(q, 1), check_levels(q))

    def rvs(self, size: Any = None, random_state: Seed = None, *, rng: Seed = None) -> Array:
        """Random draws: one a row by default, ``k`` a row with ``size=(k, n)``.

        Seed them with either ``random_state`` or ``rng``.
        """
        seed = random_state if rng is None else rng
        generator = seed if isinstance(seed, np.random.RandomState) else np.random.default_rng(seed)
        uniform = np.maximum(generator.random(len(self) if size is None else size), 2.0**-54)
        if np.shape(uniform)[-1:] != (len(self),) and len(self) != 1:
            raise CDEError(f"size must end in the number of rows, as in size=(k, {len(self)}).")
        return self._at(lambda q: self._law.quantile(q, relative=False), uniform)

    def mean(self) -> Array:
        """The mean. If the tails are too heavy it is infinite or NaN, with a warning."""
        return self._by_row(self._law.mean)

    def var(self) -> Array:
        """The variance."""
        return self._by_row(self._law.var)

    def std(self) -> Array:
        """The standard deviation."""
        return np.sqrt(self.var())

    def median(self) -> Array:
        """The median."""
        return self.ppf(0.5)

    def mode(self) -> Array:
        """The point of highest density."""
        return self._by_row(lambda: regions.mode(self._law))

    def entropy(self) -> Array:
        """-E log f(Y), in nats."""
        return self._by_row(self._law.entropy)

    def interval(self, confidence: ArrayLike = 0.95) -> tuple[Array, Array]:
        """The ends of the equal-tailed interval."""
        tail = (1 - check_levels(confidence)) / 2
        return self.ppf(tail), self.isf(tail)

    def hdr(self, confidence: float = 0.95) -> list[list[tuple[float, float]]]:
        """Highest-density regions: for each row, a list of ``(lower, upper)`` intervals.

        A density with several modes may need several. On a discrete support they are the runs
        of the fewest values that hold at least this probability.
        """
        check_between("confidence", confidence, 0, 1)
        with job():
            found = iter(regions.highest_density(self._law, confidence))
        self._law.notes.flush()
        return [next(found) if known else [(np.nan, np.nan)] for known in self._complete]
