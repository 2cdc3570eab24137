"""The public face of the fitted distributions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cdewlr._checks import check_between, check_count, check_memory
from cdewlr._distribution import integration, quantities, regions
from cdewlr._distribution.law import FittedLaw, Law
from cdewlr._distribution.restricted import Given
from cdewlr._distribution.training_range import EVERYWHERE, TrainingRange
from cdewlr._runtime.jobs import job
from cdewlr._typing import Array, Seed
from cdewlr.exceptions import CDEError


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

    def __init__(
        self, law: Law, complete: Array, training_range: TrainingRange = EVERYWHERE
    ) -> None:
        self._law, self._complete, self._training_range = law, complete, training_range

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
        check_memory(np.prod(shape, dtype=float), "The result")
        flat = np.broadcast_to(values, shape).reshape(-1, n)
        out = np.full(flat.shape, np.nan)
        with job():
            asked = flat if self._complete.all() else flat[:, self._complete]
            out[:, self._complete] = function(asked)
        self._law.notes.flush()
        return out.reshape(shape)

    def _by_row(self, function: Callable[[], Array]) -> Array:
        return self._at(lambda _: function(), 0.0)

    def _at_response(self, function: Callable[[Array], Array], y: ArrayLike) -> Array:
        return self._at(function, self._law.support.scores(y))

    def _checked(self, which: str, at: ArrayLike = 0.5) -> Array:
        """A quantity, with a warning if it is extrapolated."""

        def value(at: Array) -> Array:
            found = quantities.value(self._law, which, at)
            self._training_range.check(self._law, which, at, found)
            return found

        return self._at(value, at)

    def support(self) -> tuple[float, float]:
        """The least and greatest values of the support."""
        return self._law.bounds

    def logpdf(self, y: ArrayLike) -> Array:
        """The log of :meth:`pdf`."""
        return self._at_response(self._law.log_density, y)

    def pdf(self, y: ArrayLike) -> Array:
        """The density; at an atom, or on a discrete support, the probability."""
        return np.exp(self.logpdf(y))

    def logpmf(self, y: ArrayLike) -> Array:
        """The log of :meth:`pmf`."""
        return self._at_response(lambda y: quantities.log_probability(self._law, y), y)

    def pmf(self, y: ArrayLike) -> Array:
        """P(Y = y), on a discrete support or with atoms."""
        return np.exp(self.logpmf(y))

    def cdf(self, y: ArrayLike) -> Array:
        """P(Y ≤ y)."""
        return self._at_response(lambda y: self._law.tail(y, 0), y)

    def sf(self, y: ArrayLike) -> Array:
        """P(Y > y), accurate relative to its own size."""
        return self._at_response(lambda y: self._law.tail(y, 1), y)

    def logcdf(self, y: ArrayLike) -> Array:
        """The log of :meth:`cdf`, also where that underflows."""
        return self._at_response(lambda y: self._law.log_tail(y, 0), y)

    def logsf(self, y: ArrayLike) -> Array:
        """The log of :meth:`sf`, also where that underflows."""
        return self._at_response(lambda y: self._law.log_tail(y, 1), y)

    def hazard(self, y: ArrayLike) -> Array:
        """f(y) / P(Y ≥ y)."""
        return np.exp(self._at_response(self._law.log_hazard, y))

    def ppf(self, q: ArrayLike) -> Array:
        """The least y with ``cdf(y) >= q``. As in SciPy, a count's ``ppf(0)`` is -1."""
        levels = check_levels(q)
        return self._as_responses(self._checked("quantile", levels), levels == 0)

    def isf(self, q: ArrayLike) -> Array:
        """The least y with ``sf(y) <= q``."""

        def value(q: Array) -> Array:
            found = self._law.quantile(q, 1)
            below = np.where(q > 0, np.minimum(1 - q, 1 - 1e-16), 1)
            self._training_range.check(self._law, "quantile", below, found)
            return found

        levels = check_levels(q)
        return self._as_responses(self._at(value, levels), levels == 1)

    def _as_responses(self, y: Array, before_all: Array | bool = False) -> Array:
        support = self._law.support
        return support.shown(y - (before_all & (support.discrete and not support.named)))

    def rvs(self, size: Any = None, random_state: Seed = None, *, rng: Seed = None) -> Array:
        """Random draws: one a row by default, ``k`` a row with ``size=(k, n)``.

        Seed them with either ``random_state`` or ``rng``.
        """
        seed = random_state if rng is None else rng
        generator = seed if isinstance(seed, np.random.RandomState) else np.random.default_rng(seed)
        check_memory(np.prod(size or 1, dtype=float), "The draws")
        uniform = np.maximum(generator.random(len(self) if size is None else size), 2.0**-54)
        if np.shape(uniform)[-1:] != (len(self),) and len(self) != 1:
            raise CDEError(f"size must end in the number of rows, as in size=(k, {len(self)}).")
        return self._as_responses(self._at(self._law.draws, uniform))

    def mean(self) -> Array:
        """The mean. If the tails are too heavy it is infinite or NaN, with a warning."""
        return self._checked("mean")

    def var(self) -> Array:
        """The variance."""
        return self._checked("var")

    def std(self) -> Array:
        """The standard deviation."""
        return np.sqrt(self.var())

    def median(self) -> Array:
        """The median."""
        return self.ppf(0.5)

    def mode(self) -> Array:
        """The point of highest density; or the likeliest atom, if there are any."""
        return self._as_responses(self._checked("mode"))

    def moment(self, order: int) -> Array:
        """E Y^order, about zero."""
        check_count("order", order, 0)
        return self._by_row(lambda: self._law.moment(order, np.zeros(len(self._law))))

    def stats(self, moments: str = "mv") -> Any:
        """Those of the mean, variance, skewness and excess kurtosis whose letters are in "mvsk"."""
        if not isinstance(moments, str) or set(moments) - set("mvsk"):
            raise CDEError(f'moments must be letters from "mvsk", not {moments!r}.')

        def standardized(power: int) -> Array:
            law = self._law
            return self._by_row(lambda: law.central_moment(power) / law.var() ** (power / 2))

        each = self.mean, self.var, lambda: standardized(3), lambda: standardized(4) - 3
        found = tuple(f() for letter, f in zip("mvsk", each, strict=True) if letter in moments)
        return found[0] if len(found) == 1 else found

    def expect(
        self,
        func: Callable[[Any], Any] | None = None,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
    ) -> Array:
        """E func(Y) over ``lb`` ≤ Y ≤ ``ub``; if ``conditional``, given that Y lies there.

        ``func`` gets an array with one column a row, and by default is the identity.
        """
        window = -np.inf if lb is None else lb, np.inf if ub is None else ub

        def function(y: Array) -> Array:
            assert func is not None
            whole = np.full((len(y), len(self)), y[0, 0])
            whole[:, self._complete] = y
            try:
                found = func(whole)
            except (TypeError, ValueError):  # SciPy passes one number at a time
                found = np.vectorize(func, otypes=[float])(whole)
            return np.broadcast_to(found, whole.shape)[:, self._complete]

        def value() -> Array:
            law, mass = self._law, np.ones(len(self._law))
            if np.isfinite(window).any():
                on_atom = ((window[0] <= law.atoms) & (law.atoms <= window[1])).any()
                if not (conditional or on_atom or law.support.overlaps(*np.array(window))):
                    return 0 * mass
                law = Given(law, *window)
                mass = mass if conditional else law.mass
            found = law.mean() if func is None else integration.expect(law, function)
            return np.where(np.isnan(mass), 0, found * mass)

        return self._by_row(value)

    def entropy(self) -> Array:
        """-E log f(Y), in nats."""
        law = self._law
        if isinstance(law, FittedLaw):
            return self._by_row(law.entropy)
        return -self._by_row(lambda: integration.expect(law, lambda y: law.log_density(y, True)))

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
        each = (next(found) if known else [(np.nan, np.nan)] for known in self._complete)
        return [list(map(tuple, self._as_responses(np.array(own)).tolist())) for own in each]
