"""Settle the support, and lay the first nodes on it."""

from __future__ import annotations

import functools
import re
from dataclasses import dataclass

import numpy as np

from cdewlr._checks import check_count, listing
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample, are_times
from cdewlr._data.subsample import subsample
from cdewlr._formula.design import Design
from cdewlr._formula.function_design import FunctionDesign
from cdewlr._likelihood.axis import build_axis
from cdewlr._likelihood.count_mesh import CountMesh
from cdewlr._likelihood.kernels import IMPOSSIBLE
from cdewlr._likelihood.nodes import MAX_COUNT, MAX_NODES, Nodes, Points, first_mesh
from cdewlr._likelihood.ties import Ties
from cdewlr._response.atoms import Atoms
from cdewlr._response.supports import Interval, Support
from cdewlr._response.transforms import (
    Log,
    Logistic,
    Logit,
    ShiftedLog,
    Transform,
    TransformArgument,
    domain_of,
)
from cdewlr._smooths.basis import Spread
from cdewlr._typing import Array, Seed
from cdewlr.exceptions import CDEError, DataError, SizeError, SupportError, UnsupportedError

# A panel's error as a share of Z. It leaves θ good to 1e-8 or so; a smooth's many knots would make
# that costly, and its bias makes it pointless.
_PANEL_TOLERANCE = 2e-10
_SMOOTH_PANEL_TOLERANCE = 1e-9
# From these counts on, quadrature is cheaper than the sum. A smooth's tail reaches much further.
_MANY_COUNTS, _MANY_SMOOTH_COUNTS = 300, 60
_HEAP = 15  # so many equal responses in the pilot sample are a heap, as are a twentieth of them
# A term made of these surely has no jump. A difference may have poles, as gammaln(n - y) does.
_ANALYTIC = re.compile(r"(_y|(- ?)?(np\.(log1p|log|sqrt)|gammaln)|(?<!/)/(?!/)|[+*(). \d])+")


def read_transform(transform: TransformArgument, sample: Sample) -> Transform | None:
    if transform is None or isinstance(transform, Logistic | ShiftedLog):
        return transform
    if transform == "identity":
        return None
    if transform == "logistic":
        y = sample.response
        return Logistic(float(y.mean()), float(y.std()))
    if transform == "spline":
        raise UnsupportedError(
            'transform="spline" needs a regression formula and a named or "auto" shape. In a '
            "kernel, write s(y)."
        )
    if transform not in ("log", "logit"):
        choices = 'None, "identity", "log", "logit", "spline", "logistic" or cdewlr.Logistic'
        raise CDEError(f"transform must be {choices}, not {transform!r}.")
    found = Log() if transform == "log" else Logit()
    words = ("positive", "zeros", "0") if transform == "log" else ("inside (0, 1)", "ends", "0, 1")
    problem = f"The response is not {words[0]}"
    cure = f'transform="{transform}" needs it to be. For exact {words[1]}, pass atoms=[{words[2]}].'

    def check(rows: Rows) -> None:
        outside = (rows.y <= 0) | (rows.y >= found._domain[1])
        rows.refuse(outside & rows.exact, problem, cure, SupportError)

    sample.partitions.collect(check)
    return found


def check_response(name: str, sample: Sample, support: Support | str) -> int:
    """Refuse responses that no model could fit. Returns the number of censored rows."""

    def check(rows: Rows) -> int:
        if not isinstance(support, str):
            outside = ~support.contains(rows.y)
            if rows.censored is not None:
                outside = np.where(rows.exact, outside, ~support.overlaps(*rows.censored))
            problem = f"The response {name} is outside the support {support}"
            rows.refuse(outside, problem, "Change support=, or correct them.", SupportError)
        return int(len(rows) - rows.exact.sum())

    def sides(rows: Rows) -> Array:
        return np.isfinite(rows.censored).sum(axis=1)  # type: ignore[arg-type]

    if sample.nobs < 2:
        raise DataError("There are too few rows: a fit needs at least two.")
    censored = sample.partitions.total(check)
    if censored == sample.n_rows and not sample.partitions.total(sides).all():
        raise DataError(
            "Every row is censored on the same side, so the likelihood has no maximum. Check the "
            "coding: event is 1 where the response was observed."
        )
    y = sample.response
    if y.min == y.max:
        raise DataError(
            f"The response {name} is constant ({y.min:g}), so it has no density to fit."
        )
    return censored


@dataclass(frozen=True)
class Domain:
    """The response's data and the kernel, from which the support and nodes follow."""

    design: Design | FunctionDesign
    sample: Sample
    start: Array | None = None

    @functools.cached_property
    def quantiles(self) -> Array:
        return self.sample.response.quantiles([0, 0.25, 0.5, 0.75, 1])

    @property
    def _tolerance(self) -> float:
        return _SMOOTH_PANEL_TOLERANCE if self.design.open_tails else _PANEL_TOLERANCE

    def probe(self, y: Array) -> Array:
        design, start = self.design, self.start
        if isinstance(design, Design) and design.factored:
            return design.basis(y)

        def first_row(rows: Rows) -> Array:
            covariates = design.covariates(rows.frame.iloc[:1])
            if isinstance(design, Design):
                return design.dense(covariates, y[:, None])[:, :, 0]
            return design.kernel(0).exponent(start, covariates, y).T  # type: ignore[arg-type]

        return self.sample.partitions.first(first_row)

    def support(self, asked: Support | str, fixed_nodes: bool) -> Support:
        transform, roles = self.design.transform, self.sample.roles
        least, most = domain_of(transform)
        if not isinstance(asked, str):
            lower, upper = asked.bounds
            return asked if asked.discrete else Interval(max(lower, least), min(upper, most))
        if asked == "range" or (
            asked == "auto" and fixed_nodes and not isinstance(transform, Logistic)
        ):
            return Interval(*map(float, extent(self.sample)))
        if transform is not None:
            return Interval(least, most)
        if asked == "open" or roles.windows or self.design.open_tails:
            return self._widest()
        return Interval(*map(float, extent(self.sample)))

    def support_with(self, asked: Support | str, atoms: Atoms) -> Support:
        design = self.design
        if asked == "auto" and not (
            design.transform or self.sample.roles.windows or design.open_tails
        ):
            asked = "range"
        support = self.support(around_atoms(asked, atoms, self.sample), False)
        around_atoms(support, atoms, self.sample)  # a transform may have cut it
        return support

    def _widest(self) -> Interval:
        """The widest natural interval on which the kernel could be normalised."""
        low, high = extent(self.sample)
        far = 1e4 * (high - low + abs(low) + abs(high))
        ends = self.probe(np.array([-far, far]))
        if isinstance(self.design, Design):
            ends = ends[:-1]
        undefined = [np.isnan(end).any() for end in ends.T]
        directions = ends / np.linalg.norm(ends, axis=0)
        monotone = directions[:, 0] @ directions[:, 1] < -0.99  # as y alone: one tail must rise
        times = self.design.open_tails and low >= 0 and are_times(self.sample)
        upper = (1.0 if high <= 1 else float(high)) if undefined[1] else np.inf
        if not (undefined[0] or monotone or times):
            return Interval(-np.inf, upper)
        if monotone and high <= 0:
            return Interval(-np.inf, 0.0)
        return Interval(0.0 if low >= 0 else float(low), upper)

    def undefined(self, y: Array) -> SupportError:
        design = self.design
        names = design.undefined_at(y) if isinstance(design, Design) else []
        return SupportError(
            f"{listing(names) or 'The kernel'} is not finite where the response is {y[0]:.6g}, "
            "which the support includes. Pass a support=(lower, upper) on which it is defined."
        )

    def check_finite(self, y: Array) -> None:
        values = self.probe(y)
        bad = ~(np.isfinite(values) if isinstance(self.design, Design) else values < np.inf)
        if bad.any():
            raise self.undefined(y[bad.any(axis=0)])

    def _usable(self, ladder: Array, closing_in: int = 2) -> Array:
        if isinstance(self.design, FunctionDesign):
            return ladder  # what overflows depends on θ, and is dealt with where it arises
        values = self.probe(ladder)
        good = (np.abs(values) < 1e140).all(axis=0)
        if good.all():
            return ladder
        count = int(np.argmin(good))
        if not count or (
            np.isnan(values[:, count]).any() and np.abs(values[:, count - 1]).max() < 1e30
        ):
            raise self.undefined(ladder[count:])
        if not closing_in:
            return ladder[:count]
        last = self._usable(np.linspace(ladder[count - 1], ladder[count], 33), closing_in - 1)[-1]
        return ladder[:count] if last == ladder[count - 1] else np.append(ladder[:count], last)

    def nodes(self, support: Support, at_least: int | None) -> Nodes:
        """Nodes that the fit will refine."""
        low, high = extent(self.sample, *support.bounds)
        if (counts := self._long_counts(support, high)) is not None:
            return counts
        if (points := support.points(high)) is not None:
            return points
        if not low < high:
            raise DataError("The responses and censoring points inside the support are all equal.")
        quantiles = np.clip(self.quantiles, low, high)
        quantiles[[0, -1]] = low, high
        ends = np.array(support.bounds)
        singular: Array = np.ones(2, dtype=bool)
        if isinstance(self.design, Design) and self.design.factored:
            singular = np.any(~np.isfinite(self.probe(np.where(np.isinf(ends), low, ends))), 0)
        axis = build_axis(support.bounds, quantiles, (singular[0], singular[1]), self._usable)
        mesh = first_mesh(axis, self.design.breaks(), self._tolerance)
        while at_least is not None and len(mesh.y) < at_least:
            mesh = mesh.refined(np.ones(mesh.panels, dtype=bool))
        return mesh

    def _long_counts(self, support: Support, largest: float) -> CountMesh | None:
        design = self.design
        if not (support.discrete and isinstance(design, Design) and design.factored) or design.only:
            return None
        first, last = support.bounds
        if np.isinf(last):
            if largest < (_MANY_SMOOTH_COUNTS if design.open_tails else _MANY_COUNTS):
                return None
            mesh = CountMesh.up_to(largest, design.breaks(), self._tolerance)
        else:
            values = support.between(first, last, MAX_COUNT)
            if (
                len(values) < 2 * _MANY_COUNTS
                or first < 0
                or first % 1
                or (np.diff(values) != 1).any()
            ):
                return None
            mesh = CountMesh.over(first, last, design.breaks(), self._tolerance)
        own = [f for f in design.factors.values() if f.expression.uses_response]
        if all(f.levels is None and _ANALYTIC.fullmatch(f.expression.source) for f in own):
            return mesh
        try:
            return mesh.around_jumps(design.basis)
        except CDEError:  # a term is not defined between the counts
            return None

    def ties(self, support: Support) -> Ties | None:
        """What tied responses stand for, if the kernel has a smooth that could chase them."""
        if support.discrete or not self.design.open_tails:
            return None
        return find_ties(Spread.of(self.sample.response), subsample(self.sample), support)

    def across_data(self, nodes: Nodes) -> Array:
        """The nodes on which columns are compared: those among the data and the knots."""
        width = len({(column.b, column.m) for column in self.design.columns})
        y = nodes.across_data(self.design.breaks(), 3 * width + 16)
        if isinstance(self.design, Design) and self.design.discrete:
            return y[self.design.basis(y)[-1] > IMPOSSIBLE / 10]
        return y


def fixed_nodes(
    rule: str, count: int, rng: Seed, support: Support, transform: Transform | None
) -> Points:
    """The paper's rules: equal weights on a grid or a uniform sample, on the transformed scale."""
    if support.discrete:
        raise UnsupportedError(f'quadrature="{rule}" does not apply to a discrete support.')
    ends = np.array(support.bounds)
    ends = ends if transform is None else transform._forward(ends)
    if not np.isfinite(ends).all():
        raise SupportError(
            f'quadrature="{rule}" needs a bounded support, not {support}. Bound it, use '
            'transform="logistic", or leave quadrature="auto".'
        )
    y = np.linspace(ends[0], ends[1], count)
    if rule == "random":
        y = np.sort(np.random.default_rng(rng).uniform(ends[0], ends[1], count))
    log_weight = np.full(count, np.log((ends[1] - ends[0]) / count))
    if transform is None:
        return Points(y, log_weight)
    y = transform._inverse(y)
    return Points(y, log_weight - transform._log_slope(y))


def check_n_points(n_points: int | None) -> None:
    if n_points is not None:
        check_count("n_points", n_points, 2)
        if n_points > MAX_NODES:
            raise SizeError(f"n_points is limited to {MAX_NODES:,}, not {n_points:,}.")


def extent(sample: Sample, lower: float = -np.inf, upper: float = np.inf) -> tuple[float, float]:
    """The range of the responses, and of the censoring points between two bounds."""
    if not sample.roles.censoring:
        return sample.response.min, sample.response.max

    def span(rows: Rows) -> tuple[float, float]:
        points = np.append(rows.censored, rows.y)  # type: ignore[arg-type]
        inside = (points > np.nextafter(lower, np.inf)) & (points < upper)
        points = np.append(points[inside], rows.y[rows.exact])
        return points.min(initial=np.inf), points.max(initial=-np.inf)

    lows, highs = zip(*sample.partitions.collect(span), strict=True)
    return min(lows), max(highs)


def find_ties(spread: Spread, pilot: Sample, support: Support) -> Ties | None:
    """Heaps share out the line between them: a cell reaches halfway to the next heap.

    On an even grid that is the rounding step. On an uneven one it is the local step, and a heap at
    a round number spreads over the values that were rounded to it.
    """
    rows = pilot.whole("")
    values, counts = np.unique(rows.y[rows.exact], return_counts=True)
    heaps = np.flatnonzero(counts >= np.clip(counts.sum() / 20, 3, _HEAP))
    sides = [
        [_reach(values[k::way], counts[k::way], counts.sum()) for k in heaps] for way in (-1, 1)
    ]
    gaps = np.where(np.equal(sides, 0), sides[::-1], sides)
    width = np.minimum(gaps.mean(axis=0), 1.5 * gaps.min(axis=0))  # a gap in the data is no cell
    wider = width > spread.step * (1 + 1e-6)
    if not (spread.step or wider.any()):
        return None
    return Ties(spread.step, values[heaps][wider], width[wider], *support.bounds)


def _reach(values: Array, counts: Array, total: int) -> float:
    """From the first value to the next that has a third of its rows, less chance.

    A heap with none within ten times its rows, such as a top code, reaches over twice its rows.
    """
    own, passed = counts[0], np.cumsum(counts) - counts[0]
    alike = (counts >= max((own - np.sqrt(own)) / 3, 2)) & (passed > 0) & (passed <= 10 * own)
    k = alike.argmax() if alike.any() else np.searchsorted(passed[:-1], min(2 * own, total / 10))
    return float(abs(values[k] - values[0]))


def around_atoms(support: Support | str, atoms: Atoms, rest: Sample) -> Support | str:
    """An atom beyond all other responses is where an automatic support ends."""
    (low, high), values = extent(rest), np.array(atoms.values)
    if not isinstance(support, str):
        if not support.contains(values).all():
            raise SupportError(
                f"The atom {listing(values[~support.contains(values)])} is outside the support "
                f"{support}."
            )
        return support
    if support == "range":
        return Interval(float(min(low, values[0])), float(max(high, values[-1])))
    if values[0] > low and values[-1] < high:
        return support
    lower = values[0] if values[0] <= low else 0 if low >= 0 else -np.inf
    return Interval(float(lower), float(values[-1] if values[-1] >= high else np.inf))
