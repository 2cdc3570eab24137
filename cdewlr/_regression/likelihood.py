"""The likelihood of a regression formula, with analytic derivatives.

As for a kernel, row i contributes log N_i - log Z_i, on the same nodes and sums. Here the integrals
are over z, and an exact row's N_i is T′(y_i) / σ_i · exp(e(z_i)). If all rows have the same shape
and none is truncated, Z is one integral, and a pass costs no rows × nodes.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from cdewlr._likelihood.axis import gauss
from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._likelihood.kernels import Covariates
from cdewlr._likelihood.likelihood import Evaluation, Likelihood, RowScores
from cdewlr._likelihood.nodes import Nodes
from cdewlr._likelihood.observations import Observations
from cdewlr._likelihood.sums import Integrals
from cdewlr._regression import row_terms
from cdewlr._regression.constraints import Constraints
from cdewlr._regression.design import RegressionDesign
from cdewlr._regression.responses import Prepared, prepare
from cdewlr._regression.row_terms import RowTerms
from cdewlr._regression.shapes import Shape
from cdewlr._response.supports import Support
from cdewlr._runtime.jobs import blocks
from cdewlr._runtime.partitions import Local, Partitions, systematic
from cdewlr._typing import Array
from cdewlr.exceptions import NormalizationError

_BLOCK_CELLS = 2**20  # numbers in a block's columns; with fewer, threads wait for the interpreter
# A pinned entry stays in φ, as the guess from which it is solved. This much information makes
# Newton's step carry it to its solution, and adds nothing to the distance.
_CONSTRAINED_INFORMATION = 1e-20
# With more rows than this, the observed information needs no expected one to fall back on.
FISHER_ROWS = 50_000


@dataclass(frozen=True)
class _Pass:
    """What a partition needs: whitened coefficients for m and log σ, followed by the shape's θ.

    ``shared`` is log Z and E(h) where one integral serves every row. The rest describe the
    reference rows: their ``mass`` (nodes, rows), and one row's information for m (times σ²), for
    log σ and for θ.
    """

    shape: Shape
    nodes: Nodes
    point: Array
    shared: tuple[float, Array] | None
    mass: Array
    location_information: float
    scale_information: float
    covariance: Array

    @property
    def theta(self) -> Array:
        return self.point[len(self.point) - self.shape.size :]

    def integrals(self, rows: Prepared) -> list[Integrals]:
        """The rows' normalisers unless they are shared, then the censored rows' numerators."""
        m, log_sigma = rows.covariates.place(self.point)

        def over(window: Array | None) -> Integrals:
            ends = () if window is None else (window - m) / np.exp(log_sigma)
            return Integrals(rows.covariates.shape, rows.weight, *ends)

        found = [] if self.shared else [over(rows.truncated)]
        return found if rows.exact.all() else [*found, over(rows.censored)[~rows.exact]]

    def terms(self, rows: Prepared) -> tuple[RowTerms, Array]:
        """Each row's terms, a shared normaliser's aside, and its 1 / σ."""
        shape, theta, exact = self.shape, self.theta, rows.exact
        m, log_sigma = rows.covariates.place(self.point)
        precision, shares = np.exp(-log_sigma), gauss(len(rows.t))[1]
        z, covariates = (rows.t - m) * precision, rows.covariates.shape
        integrals = [] if self.shared and exact.all() else self.integrals(rows)
        if exact.all():
            found = row_terms.at_points(shape, theta, covariates, z, shares, rows.weight)
        else:
            found = RowTerms.zeros(shape.size, len(rows))
            found.put(~exact, row_terms.over_windows(shape, theta, self.nodes, integrals[-1]))
            if exact.any():
                own = covariates[exact], z[:, exact], shares, rows.weight[exact]
                found.put(exact, row_terms.at_points(shape, theta, *own))
        found.plain[0] += np.where(exact, rows.log_slope - log_sigma, 0)
        found.plain[2] -= exact
        if not self.shared:
            found += row_terms.over_windows(shape, theta, self.nodes, integrals[0]) * -1
        return found, precision

    def blocks(self, rows: Prepared) -> Iterator[slice]:
        return blocks(len(rows), min(max(len(self.point), 16), 128), _BLOCK_CELLS)

    def _summed_blocks(self, rows: Prepared) -> Iterator[slice]:
        """Many groups are held sparsely, so they do not count towards a block's size."""
        if rows.covariates.location.groups is None and rows.covariates.scale.groups is None:
            return self.blocks(rows)
        return blocks(len(rows), 16, _BLOCK_CELLS // 8)

    def sums(self, fisher: bool, rows: Prepared) -> _Sums:
        size = len(self.point)
        out = _Sums(0.0, 0.0, np.zeros(size), np.zeros((size, size)), np.zeros((size, size)))
        a, b, c = rows.covariates.split(np.arange(size))
        first, second, third = (
            slice(len(a)),
            slice(len(a), len(a) + len(b)),
            slice(size - len(c), size),
        )
        for block in self._summed_blocks(rows):
            some = rows[block]
            terms, precision = self.terms(some)
            x, v, w = some.covariates.location, some.covariates.scale, some.weight
            value, m, s, mm, ms, ss = terms.plain * w
            out.llf, out.weight = out.llf + value.sum(), out.weight + w.sum()
            out.score += np.concatenate(
                [x.total(m * precision), v.total(s), np.dot(terms.theta, w)]
            )
            x.add_square(out.hessian[first, first], mm * precision**2)
            out.hessian[first, second] += x.cross(v, ms * precision)
            v.add_square(out.hessian[second, second], ss)
            out.hessian[first, third] += x.total(terms.theta_m, w * precision)
            out.hessian[second, third] += v.total(terms.theta_s, w)
            out.hessian[third, third] += terms.theta_theta
            if fisher:
                # A censored row counts for the share of an exact row's information that it has.
                w = np.where(some.exact, w, np.clip(-mm / self.location_information, 0, w))
                x.add_square(out.gram[first, first], w * precision**2 * self.location_information)
                v.add_square(out.gram[second, second], w * self.scale_information)
        return out

    def scores(self, rows: Prepared) -> tuple[Array, Array]:
        """Each row's unweighted log-likelihood (n,) and score (len(point), n)."""
        terms, precision = self.terms(rows)
        value, m, s = terms.plain[:3]
        log_norm, mean = self.shared or (0.0, np.zeros(self.shape.size))
        x, v = rows.covariates.location.dense(), rows.covariates.scale.dense()
        return value - log_norm, np.vstack([x * m * precision, v * s, terms.theta - mean[:, None]])


@dataclass
class _Sums:
    """Sums over rows. ``hessian`` has its upper blocks, and ``gram`` two of Fisher's."""

    llf: float
    weight: float
    score: Array
    hessian: Array
    gram: Array

    def __add__(self, other: _Sums) -> _Sums:
        """This reuses the left operand's matrices, which can be large."""
        self.hessian += other.hessian
        self.gram += other.gram
        totals = self.llf + other.llf, self.weight + other.weight, self.score + other.score
        return _Sums(*totals, self.hessian, self.gram)


@dataclass(frozen=True, kw_only=True)
class RegressionLikelihood(Likelihood):
    """The rows are held in the ``white`` coordinates, which keep the three blocks apart.

    ``mix`` takes φ to those, if ``coordinates`` are others. ``reference`` rows stand for the
    shape's covariates where an average will do. ``windowed`` says that rows are truncated.
    """

    kernel: Shape
    contributions: Partitions[Prepared]  # type: ignore[assignment]
    design: RegressionDesign
    support: Support
    white: Coordinates
    constraints: Constraints | None
    reference: Covariates
    windowed: bool
    censored: bool
    mix: Array | None = None

    linear = False
    analytic = True

    def _prepare(self, recorded: bool = False) -> Callable[[Observations], Prepared]:
        whitening = tuple(self.white.scale[block, block] for block in self.design.blocks[:2])
        ties = None if recorded else self.ties
        return functools.partial(prepare, self.support, self.design.transform, ties, whitening)

    def over(
        self, observations: Partitions[Observations], n_rows: int, nobs: float
    ) -> RegressionLikelihood:
        width = self.design.row_width
        prepared = observations.map(self._prepare()).keep(8.0 * n_rows * width)
        rows = {"observations": observations, "contributions": prepared}
        return dataclasses.replace(self, n_rows=n_rows, nobs=nobs, **rows)  # type: ignore[arg-type]

    def pilot_rows(self, size: int) -> int:
        return max(
            super().pilot_rows(size), self.n_rows // 16
        )  # a small pilot has been fitted already

    def distinct_rows(self) -> int:
        return self.n_rows

    def thinned(self, size: int) -> RegressionLikelihood:
        rate = size / self.n_rows
        choose = functools.partial(_thin, rate, self._mean_square())
        thin = self.contributions.map(choose).keep()
        if isinstance(thin, Local):
            thin = Local.of([piece for piece in thin.pieces() if len(piece)])
        return dataclasses.replace(self, contributions=thin, n_rows=size, nobs=self.nobs * rate)

    def _mean_square(self) -> float:
        return (
            self.contributions.total(lambda rows: rows.covariates.location.sizes().sum())
            / self.n_rows
        )

    def _point(self, phi: Array) -> Array | None:
        """Whitened coefficients for m and log σ, and the shape's θ; None if no θ meets the pins."""
        point, shape = (phi if self.mix is None else self.mix @ phi).copy(), self.design.blocks[2]
        point[shape] = self.white.scale[shape, shape] @ point[shape]
        if self.constraints is not None:
            solved = self.constraints.solve(self.kernel, point[shape], self.nodes)
            if solved is None:
                return None
            point[shape] = solved
        return point

    def _pass(self, phi: Array) -> tuple[_Pass, Array] | None:
        """The pass at φ, and the Hessian of a shared log Z. A step asks for it several times."""
        key, last = phi.tobytes(), self.__dict__.get("_last")
        if last is None or last[0] != key:
            last = self.__dict__["_last"] = key, self._new_pass(phi)
        return last[1]

    def _new_pass(self, phi: Array) -> tuple[_Pass, Array] | None:
        if (point := self._point(phi)) is None:
            return None
        shape, z, theta = self.kernel, self.nodes.y, point[self.design.blocks[2]]
        average = Integrals(self.reference, np.full(len(self.reference), 1 / len(self.reference)))
        log_norm, mean, hessian, covariance = shape.integrate(theta, self.nodes, average)
        logs = shape.exponent(theta, self.reference, z) + self.nodes.log_weight[:, None]
        mass = np.exp(logs - log_norm) * average.weight
        slope = np.where(mass > 0, shape.slope(theta, self.reference, z), 0)
        information = np.sum(mass * slope**2), np.sum(mass * (z[:, None] * slope + 1) ** 2)
        shared = None if self.windowed or shape.varies else (log_norm[0], mean[:, 0])
        work = _Pass(shape, self.nodes, point, shared, mass, *information, covariance)
        return work, hessian if shared else np.zeros_like(hessian)

    def pass_at(self, phi: Array) -> _Pass:
        found = self._pass(phi)
        if found is None:
            raise NormalizationError("No shape with these parameters has its centre at z = 0.")
        return found[0]

    def theta(self, phi: Array) -> Array:
        point, rest = self.pass_at(phi).point, slice(self.design.blocks[2].start)
        return np.append(self.white.scale[rest, rest] @ point[rest], point[rest.stop :])

    def _chain(self, work: _Pass, score: Array) -> tuple[Array, Array]:
        """The shape's θ in terms of its whitened coordinates, and the pins' extra information."""
        shape = self.design.blocks[2]
        scale = self.white.scale[shape, shape]
        if self.constraints is None:
            return scale, np.zeros_like(scale)
        jacobian, bend = self.constraints.derivatives(self.kernel, work.theta, self.nodes, score)
        return jacobian @ scale, bend

    def shape_jacobian(self, work: _Pass) -> Array:
        return self._chain(work, np.zeros(self.kernel.size))[0]

    def jacobian(self, phi: Array) -> Array:
        shape, out = self.design.blocks[2], self.white.scale.copy()
        out[shape, shape] = self.shape_jacobian(self.pass_at(phi))
        return out if self.mix is None else out @ self.mix

    def evaluate(self, phi: Array) -> Evaluation:
        if (found := self._pass(phi)) is None:
            return Evaluation(-np.inf, phi, np.diag(phi), np.diag(phi))
        (work, shared_hessian), shape = found, self.design.blocks[2]
        # 1. Sum over the rows, and add what they share.
        sums = self.contributions.total(functools.partial(work.sums, self.n_rows <= FISHER_ROWS))
        llf, score = sums.llf, sums.score
        information = np.negative(sums.hessian)
        for block in self.design.blocks[:2]:
            information[block.stop :, block] = information[block, block.stop :].T
        log_norm, mean = work.shared or (0.0, np.zeros(self.kernel.size))
        barrier = self.kernel.log_prior(work.theta)
        llf += barrier[0] - sums.weight * log_norm
        score[shape] += barrier[1] - sums.weight * mean
        information[shape, shape] += barrier[2] + sums.weight * shared_hessian
        if not np.isfinite(llf + score.sum() + information.sum()):
            return Evaluation(-np.inf, phi, np.diag(phi), np.diag(phi))
        # 2. Go from the shape's θ to the coordinates that are free.
        chain, bend = self._chain(work, score[shape])
        information[shape, shape] += bend
        score[shape] = score[shape] @ chain
        matrices = [information]
        if self.n_rows <= FISHER_ROWS:
            matrices.append(self._expected(work, sums, barrier[2]))
        for matrix in matrices:
            matrix[shape] = chain.T @ matrix[shape]
            matrix[:, shape] = matrix[:, shape] @ chain
        if self.constraints is not None:
            constrained = shape.start + self.constraints.entries
            guess = (phi if self.mix is None else self.mix @ phi)[constrained]
            score[constrained] = _CONSTRAINED_INFORMATION * (work.point[constrained] - guess)
            for matrix in matrices:
                matrix[constrained, constrained] = _CONSTRAINED_INFORMATION
        if self.mix is not None:
            score, matrices = score @ self.mix, [self.mix.T @ m @ self.mix for m in matrices]
        return Evaluation(float(llf), score, matrices[0], matrices[-1])

    def _expected(self, work: _Pass, sums: _Sums, barrier: Array) -> Array:
        """Fisher's information, block by block. It is never indefinite."""
        location, scale, _ = self.design.blocks
        own = sums.weight * work.covariance + barrier
        return linalg.block_diag(sums.gram[location, location], sums.gram[scale, scale], own)

    def with_curvature(self, phi: Array, at: Evaluation) -> Evaluation:
        return at

    def integrals(self, phi: Array) -> tuple[Array, Partitions[list[Integrals]]]:
        work = self.pass_at(phi)
        if not work.shared:
            return work.theta, self.contributions.map(work.integrals)
        if not self.censored:
            return work.theta, Local.of([[Integrals(self.reference, np.array([self.nobs]))]])
        task = functools.partial(_with_shared, work, self.reference)
        return work.theta, self.contributions.map(task)

    def as_recorded(self, phi: Array, at: Evaluation) -> float:
        work = self.pass_at(phi)
        if self.ties is None:
            return at.llf - self.kernel.log_prior(work.theta)[0]
        scorer = self.scorer(phi)
        return self.observations.total(
            lambda rows: sum(value @ rows.weight[block] for block, value, _ in scorer(rows))
        )

    def scorer(self, phi: Array, in_theta: bool = False) -> Callable[[Observations], RowScores]:
        work, shape = self.pass_at(phi), self.design.blocks[2]
        chain = np.eye(len(work.point))
        if in_theta:
            rest = slice(shape.start)
            chain[rest, rest] = self.white.inverse()[rest, rest]
        else:
            chain[shape, shape] = self.shape_jacobian(work)
            chain = chain if self.mix is None else chain @ self.mix
        return functools.partial(_scores, work, self._prepare(recorded=True), chain)


def _scores(
    work: _Pass, prepared: Callable[[Observations], Prepared], chain: Array, rows: Observations
) -> RowScores:
    for block in blocks(len(rows), len(chain), _BLOCK_CELLS):
        value, score = work.scores(prepared(rows[block]))
        yield block, value, chain.T @ score


def _with_shared(work: _Pass, reference: Covariates, rows: Prepared) -> list[Integrals]:
    return [Integrals(reference, rows.weight.sum(keepdims=True)), *work.integrals(rows)]


def _thin(rate: float, mean_square: float, rows: Prepared) -> Prepared:
    """About ``rate`` of the rows, favouring those of high leverage, and reweighted."""
    chance = rate * (1 + rows.covariates.location.sizes() / mean_square) / 2
    chosen = systematic(rows.start, chance)
    kept = rows[chosen]
    return dataclasses.replace(kept, weight=kept.weight * rate / np.minimum(chance[chosen], 1))
