"""The likelihood of any regression: a family's row terms, summed over each predictor's columns."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._likelihood.likelihood import Evaluation, Likelihood, RowScores
from cdewlr._likelihood.observations import Observations
from cdewlr._likelihood.sums import Integrals
from cdewlr._likelihood.ties import Ties
from cdewlr._regression.design import RegressionDesign
from cdewlr._regression.family import Family, Member, RowTerms
from cdewlr._regression.groups import Loadings
from cdewlr._regression.predictors import Predictor
from cdewlr._regression.responses import Responses
from cdewlr._response.supports import Support
from cdewlr._runtime.jobs import blocks
from cdewlr._runtime.partitions import Local, Partitions, systematic
from cdewlr._typing import Array
from cdewlr.exceptions import NormalizationError

# Numbers in a block's columns. With fewer, threads wait for the interpreter. With more, the
# allocator hands each block's arrays back to the system, and must fetch them again.
_BLOCK_CELLS = 2**19
# A constrained entry stays in φ, as the guess from which it is solved. This much information makes
# Newton's step carry it to its solution, and adds nothing to the distance.
_CONSTRAINED_INFORMATION = 1e-20
# A model with a joint smooth stores at most this many bytes of columns. If they need more, they are
# rounded to single precision, which is far finer than such a basis resolves. Sums are in double.
_JOINT_BYTES = 2**28


def is_asymptotic(nobs: float, size: int) -> bool:
    """Whether corrections of order ``size / nobs`` are negligible, and worth the time to leave out.

    REML then moves a scale by under a thousandth, and the observed information is the expected.
    """
    return nobs > 500 * max(size, 20)


@dataclass(frozen=True)
class WhiteRows:
    """Observed rows with whitened columns. ``start`` counts the rows before these."""

    predictors: tuple[Predictor, ...]
    responses: Responses
    start: int = 0
    effects: Loadings | None = None

    @classmethod
    def of(
        cls,
        family: Family,
        support: Support,
        ties: Ties | None,
        scales: Sequence[Array],
        rows: Observations,
    ) -> WhiteRows:
        """``scales`` take φ to θ, for each predictor."""
        covariates: Any = rows.covariates
        white = tuple(map(Predictor.whitened, covariates.predictors, scales))
        return cls(white, family.responses(support, ties, rows), rows.start, covariates.effects)

    def __len__(self) -> int:
        return len(self.responses)

    def __getitem__(self, which: slice | Array) -> WhiteRows:
        own = tuple(x[which] for x in self.predictors), self.responses[which]
        return WhiteRows(*own, effects=self.effects and self.effects[which])


@dataclass(frozen=True)
class Pass:
    """What a partition needs. ``point`` is whitened in the ``blocks``, and has θ in ``own``.

    ``effects`` are those that have no columns.
    """

    member: Member
    point: Array
    blocks: tuple[slice, ...]
    own: slice
    effects: Array | None = None

    def eta(self, rows: WhiteRows) -> Array:
        pairs = zip(rows.predictors, self.blocks, strict=True)
        eta = np.array([x(self.point[block]) for x, block in pairs])
        if self.effects is None or rows.effects is None:
            return eta
        return rows.effects.add_to(eta, self.effects)

    def apply(self, function: Callable[[Array, Responses], Any], rows: WhiteRows) -> Any:
        return function(self.eta(rows), rows.responses)

    def sums(self, with_expected: bool, rows: WhiteRows) -> Evaluation:
        # Many groups are held sparsely, so they do not count towards a block's size.
        dense, out = all(x.groups is None for x in rows.predictors), self._zeros()
        width = np.clip(len(self.point), 16, 128) if dense else 128
        for some in (rows[block] for block in blocks(len(rows), width, _BLOCK_CELLS)):
            eta = self.eta(some)
            out = self.of_terms(
                with_expected, some, eta, self.member.terms(eta, some.responses), out
            )
        return out

    def _zeros(self) -> Evaluation:
        size = len(self.point)
        return Evaluation(0.0, np.zeros(size), *np.zeros((2, size, size)))

    def of_terms(
        self,
        with_expected: bool,
        rows: WhiteRows,
        eta: Array,
        terms: RowTerms,
        out: Evaluation | None = None,
    ) -> Evaluation:
        """These rows' sums, added to ``out``. The expected information is block diagonal, and is
        left at zero unless it is wanted.
        """
        out, own, w = out or self._zeros(), self.own, rows.responses.weight
        score, observed, expected = out.score, out.information, out.expected
        columns, second = list(zip(rows.predictors, self.blocks, strict=True)), terms.second * -w
        score[own] += np.dot(terms.theta, w)
        observed[own, own] -= terms.theta_second
        for k, (x, at) in enumerate(columns):
            score[at] += x.total(terms.first[k] * w)
            x.add_square(observed[at, at], second[k, k])
            for j, (other, there) in enumerate(columns[:k]):
                if second[j, k].any():
                    observed[there, at] += other.cross(x, second[j, k])
        for (x, at), mixed in zip(columns, terms.mixed, strict=False):
            observed[at, own] -= x.total(mixed, w)
        if with_expected:
            # A censored row counts for the share of an exact row's information that it has.
            full = self.member.information(eta, rows.responses)
            share = np.where(
                rows.responses.exact, w, np.fmin(np.fmax(second[0, 0] / full[0], 0), w)
            )
            expected[own, own] += terms.theta_expected
            for (x, at), each in zip(columns, full, strict=True):
                x.add_square(expected[at, at], each * share)
        for before, after in itertools.combinations([*self.blocks, own], 2):
            observed[after, before] = observed[before, after].T
        return Evaluation(out.llf + float(np.dot(terms.value, w)), score, observed, expected)

    def scores(self, rows: WhiteRows) -> tuple[Array, Array]:
        """Each row's unweighted log-likelihood (n,) and score (len(point), n)."""
        terms, out = self.apply(self.member.terms, rows), np.empty((len(self.point), len(rows)))
        out[self.own] = terms.theta
        for x, block, first in zip(rows.predictors, self.blocks, terms.first, strict=True):
            out[block] = x.dense() * first
        return terms.value, out


@dataclass(frozen=True, kw_only=True)
class AdditiveLikelihood(Likelihood):
    """The ``rows`` are held in the ``white`` coordinates, which keep the predictors apart.

    ``mix`` takes φ to those, if ``coordinates`` are others. ``windows`` says that censoring,
    truncation or the support cuts some rows' integrals.
    """

    design: RegressionDesign
    support: Support
    white: Coordinates
    windows: bool
    mix: Array | None = None
    rows: Partitions[WhiteRows] = Local.of([])

    @property
    def asymptotic(self) -> bool:
        return is_asymptotic(self.nobs * self.design.family.share, len(self.white.scale))

    def _whiten(self, ties: Ties | None) -> Callable[[Observations], WhiteRows]:
        scales = [self.white.scale[block, block] for block in self.design.blocks]
        return functools.partial(WhiteRows.of, self.design.family, self.support, ties, scales)

    def over(self, observations: Partitions[Observations], n_rows: int, nobs: float) -> Any:
        rows, size = observations.map(self._whiten(self.ties)), 8.0 * n_rows * self.design.row_width
        joint = any(factor.inputs for factor in self.design.predictors[0].factors.values())
        if joint and size > _JOINT_BYTES and isinstance(rows, Local):
            single = rows.map(functools.partial(_held_as, np.float32))
            kept = single.keep_share(2 * _JOINT_BYTES / size)
            rows = kept.map(functools.partial(_held_as, np.float64))
        else:
            rows = rows.keep(size)
        return dataclasses.replace(
            self, observations=observations, rows=rows, n_rows=n_rows, nobs=nobs
        )

    def pilot_rows(self, size: int) -> int:
        """More than usual, since a small pilot has been fitted already."""
        return max(super().pilot_rows(size), self.n_rows // 16)

    def thinned(self, size: int) -> AdditiveLikelihood:
        rate = size / self.n_rows
        mean_square = self.rows.total(lambda rows: rows.predictors[0].sizes().sum()) / self.n_rows
        thin = self.rows.map(functools.partial(_thin, rate, mean_square)).keep()
        if isinstance(thin, Local):
            thin = Local.of([piece for piece in thin.pieces() if len(piece)])
        return dataclasses.replace(self, rows=thin, n_rows=size, nobs=self.nobs * rate)

    def _white(self, phi: Array) -> Array:
        return phi if self.mix is None else self.mix @ phi

    def _pass(self, phi: Array) -> Pass | None:
        """The last one is remembered, since a step asks for it several times."""
        key, last = phi.tobytes(), self.__dict__.get("_last")
        if last is None or last[0] != key:
            point, own, found = self._white(phi).copy(), self.design.own, None
            member = self.design.family.member(self.white.scale[own, own] @ point[own], self.nodes)
            if member is not None:
                point[own] = member.theta
                found = Pass(member, point, self.design.blocks, own)
            last = self.__dict__["_last"] = key, found
        return last[1]

    def pass_at(self, phi: Array) -> Pass:
        if (found := self._pass(phi)) is None:
            raise NormalizationError(
                "These parameters give no distribution: a shape cannot be centred at z = 0, or "
                "thresholds do not increase."
            )
        return found

    def over_rows(self, phi: Array, function: Callable[[Array, Responses], Any]) -> Any:
        return self.rows.total(functools.partial(self.pass_at(phi).apply, function))

    def theta(self, phi: Array) -> Array:
        work = self.pass_at(phi)
        found = self.white.scale @ work.point
        found[work.own] = work.member.theta
        return found

    def level(self) -> Array | None:
        """The φ that adds 1 to every row's first predictor, however it is coded, if any does."""
        free = np.flatnonzero([not column.penalty for column in self.design.predictors[0].columns])
        gram = self.rows.total(functools.partial(_with_ones, free))
        out = np.zeros(len(self.white.scale))
        out[free] = np.linalg.lstsq(gram[1:, 1:], gram[0, 1:], rcond=None)[0]
        return out if out[free] @ gram[0, 1:] > gram[0, 0] * (1 - 1e-8) else None

    def own_jacobian(self, phi: Array) -> Array:
        """The derivative of the family's θ in its whitened coordinates."""
        member, own = self.pass_at(phi).member, self.design.own
        return member.chain(0 * member.theta)[0] @ self.white.scale[own, own]

    def jacobian(self, phi: Array) -> Array:
        out = self.white.scale.copy()
        out[self.design.own, self.design.own] = self.own_jacobian(phi)
        return out if self.mix is None else out @ self.mix

    def evaluate(self, phi: Array) -> Evaluation:
        if (work := self._pass(phi)) is None:
            return Evaluation(-np.inf, phi, np.diag(phi), np.diag(phi))
        with_expected = not (self.asymptotic or self.design.family.by_observed_information)
        sums = self.rows.total(functools.partial(work.sums, with_expected))
        return self._in_phi(phi, work, sums, with_expected)

    def _in_phi(self, phi: Array, work: Pass, sums: Evaluation, with_expected: bool) -> Evaluation:
        """Add the family's barrier, and go from its θ to the coordinates that are free."""
        family, own = self.design.family, work.own
        score, matrices = sums.score, [sums.information, sums.expected][: 1 + with_expected]
        if not sums.finite:
            return Evaluation(-np.inf, phi, np.diag(phi), np.diag(phi))
        barrier, slope, curvature = family.log_prior(work.member.theta)
        score[own] += slope
        chain, bend = work.member.chain(score[own])
        chain, solved = chain @ self.white.scale[own, own], own.start + family.constrained
        score[own] = score[own] @ chain
        score[solved] = _CONSTRAINED_INFORMATION * (work.point - self._white(phi))[solved]
        matrices[0][own, own] += bend
        for matrix in matrices:
            matrix[own, own] += curvature
            matrix[own] = chain.T @ matrix[own]
            matrix[:, own] = matrix[:, own] @ chain
            matrix[solved, solved] = _CONSTRAINED_INFORMATION
        if self.mix is not None:
            score, matrices = score @ self.mix, [self.mix.T @ m @ self.mix for m in matrices]
        return Evaluation(sums.llf + barrier, score, matrices[0], matrices[-1])

    def integrals(self, phi: Array) -> tuple[Array, Partitions[list[Integrals]]]:
        work = self.pass_at(phi)
        theta, one = work.member.theta, work.member.normalizer
        if one is not None and not self.windows:
            return theta, Local.of([[dataclasses.replace(one, weight=self.nobs * one.weight)]])
        return theta, self.rows.map(functools.partial(work.apply, work.member.integrals))

    def as_recorded(self, phi: Array, at: Evaluation) -> float:
        if self.ties is None:
            return at.llf - self.design.family.log_prior(self.pass_at(phi).member.theta)[0]
        scorer = dataclasses.replace(self, ties=None).scorer(phi)
        return self.observations.total(
            lambda rows: sum(value @ rows.weight[block] for block, value, _ in scorer(rows))
        )

    def scorer(self, phi: Array, in_theta: bool = False) -> Callable[[Observations], RowScores]:
        own = self.design.own
        chain = self.white.inverse() if in_theta else np.eye(len(self.white.scale))
        chain[own, own] = np.eye(own.stop - own.start) if in_theta else self.own_jacobian(phi)
        chain = chain if in_theta or self.mix is None else chain @ self.mix
        return functools.partial(_scores, self.pass_at(phi), self._whiten(self.ties), chain)


def _scores(
    work: Pass, whiten: Callable[[Observations], WhiteRows], chain: Array, rows: Observations
) -> RowScores:
    for block in blocks(len(rows), len(chain), _BLOCK_CELLS):
        value, score = work.scores(whiten(rows[block]))
        yield block, value, chain.T @ score


def _held_as(dtype: type, rows: WhiteRows) -> WhiteRows:
    own = (dataclasses.replace(x, columns=x.columns.astype(dtype)) for x in rows.predictors)
    return dataclasses.replace(rows, predictors=tuple(own))


def _with_ones(free: Array, rows: WhiteRows) -> Array:
    columns = np.vstack([np.ones(len(rows)), rows.predictors[0].columns[free]])
    return columns @ columns.T


def _thin(rate: float, mean_square: float, rows: WhiteRows) -> WhiteRows:
    """About ``rate`` of the rows, favouring those of high leverage, and reweighted."""
    chance = rate * (1 + rows.predictors[0].sizes() / mean_square) / 2
    kept = rows[chosen := systematic(rows.start, chance)]
    weight = kept.responses.weight * rate / np.minimum(chance[chosen], 1)
    return WhiteRows(kept.predictors, dataclasses.replace(kept.responses, weight=weight))
