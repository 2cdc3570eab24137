"""A regression's likelihood with its random effects at their modes, and Laplace's correction.

The effects are b = Λu, where ΛΛᵀ = Ω and u is standard normal. With H = I + ΛᵀZᵀWZΛ, the marginal
log-likelihood is ℓ(θ, b̂) - ûᵀû / 2 - log|H| / 2. An evaluation has the first two terms as its
``llf``; ``laplace.py`` adds the third. The variances' free parameters follow θ's in φ.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg, sparse

from cdewlr._likelihood.likelihood import Evaluation
from cdewlr._likelihood.observations import Observations
from cdewlr._regression import group_sums
from cdewlr._regression.group_sums import GroupSums, Leverages
from cdewlr._regression.likelihood import AdditiveLikelihood, Pass, WhiteRows
from cdewlr._regression.modes import Mode, ModeSearch
from cdewlr._regression.predictors import scaled
from cdewlr._regression.variances import Variances
from cdewlr._solvers.blocks import SelectedInverse
from cdewlr._typing import Array

TIGHT = 1e-5  # in standard errors


@dataclass(frozen=True)
class Anchor:
    """Near φ, the modes are ``effects`` plus ``slopes`` times the change in θ's part of it, and
    ``others`` times that in the rest. They need be found only to within ``tolerance``.
    """

    phi: Array
    effects: Array
    slopes: Array
    others: Array | None = None
    tolerance: float = TIGHT


@dataclass(frozen=True)
class MarginalEvaluation(Evaluation):
    anchor: Anchor
    mode: Mode
    variances: Variances


@dataclass(frozen=True, kw_only=True)
class MarginalLikelihood(AdditiveLikelihood):
    """Each search for the modes starts from the one entry of ``anchor``, if it has one.

    ``units`` has, for each predictor, the change that one row can just detect. In a resample of
    whole groups, each effect stands for some ``repeats``.
    """

    variances: Variances
    units: Array
    anchor: list[Anchor] = field(default_factory=list)
    repeats: Array | None = None

    @classmethod
    def of(cls, plain: AdditiveLikelihood, **own: Any) -> MarginalLikelihood:
        return cls(**{f.name: getattr(plain, f.name) for f in dataclasses.fields(plain)}, **own)

    @property
    def asymptotic(self) -> bool:
        return False

    @property
    def size(self) -> int:
        return len(self.white.scale)

    def _white(self, phi: Array) -> Array:
        return phi[: self.size]

    def theta(self, phi: Array) -> Array:
        work = super().pass_at(phi[: self.size])
        found = self.white.scale @ work.point
        found[work.own] = work.member.theta
        return found

    def pass_at(self, phi: Array) -> Pass:
        work, at = super().pass_at(phi[: self.size]), self.evaluate(phi)
        assert isinstance(at, MarginalEvaluation)
        return dataclasses.replace(work, effects=at.anchor.effects)

    def as_recorded(self, phi: Array, at: Evaluation) -> float:
        """Given the effects."""
        u = self.evaluate(phi).mode.u  # type: ignore[attr-defined]
        return super().as_recorded(phi, dataclasses.replace(at, llf=at.llf + u @ u / 2))

    def _mode(self, work: Pass, variances: Variances, phi: Array) -> Mode | None:
        layout, roots = self.design.layout, variances.roots

        def sums(effects: Array, full: bool) -> GroupSums:
            task = functools.partial(
                group_sums.of_rows, dataclasses.replace(work, effects=effects), full
            )
            return GroupSums.total(self.rows.collect(task), layout.size)

        u, root, tolerance = np.zeros(layout.size), layout.repeated(roots), TIGHT * layout.size
        for near in self.anchor:
            (own, rest), tolerance = np.split(phi - near.phi, [self.size]), near.tolerance
            effects = near.effects + near.slopes @ own + (near.others @ rest if len(rest) else 0)
            u = layout.repeated([np.linalg.inv(each) for each in roots]) @ effects
        if self.repeats is not None:
            u, root = u * np.sqrt(self.repeats), scaled(root, self.repeats**-0.5, 1)
        try:
            return ModeSearch(sums, root, layout.shapes[0]).run(u, tolerance)
        except np.linalg.LinAlgError:
            return None

    def evaluate(self, phi: Array) -> Evaluation:
        """The last one is remembered."""
        if (last := self.__dict__.get("_evaluated")) is None or not np.array_equal(last[0], phi):
            self.__dict__["_evaluated"] = None
            failed = Evaluation(-np.inf, phi, np.diag(phi), np.diag(phi))
            last = self.__dict__["_evaluated"] = phi.copy(), self._evaluate(phi) or failed
        return last[1]

    def remember(self, at: MarginalEvaluation) -> None:
        self.__dict__["_evaluated"] = at.anchor.phi, at

    def _evaluate(self, whole: Array) -> MarginalEvaluation | None:
        phi, variances = whole[: self.size], self.variances.at(whole[self.size :])
        if (work := self._pass(phi)) is None or (
            mode := self._mode(work, variances, whole)
        ) is None:
            return None
        sums, first, own = mode.sums, work.blocks[0], work.own
        assert sums.given is not None

        # 1. Eliminate the effects.
        slopes = mode.respond(mode.observed, sums.mixed)
        information = sums.given.information - sums.mixed.T @ slopes
        expected = sums.given.expected if sums.given.expected.any() else information.copy()
        if not self.design.family.by_observed_information:
            expected[first, first] = sums.square - sums.across.T @ mode.respond(
                mode.laplace, sums.across
            )
        llf = sums.llf - mode.u @ mode.u / 2
        at = self._in_phi(phi, work, Evaluation(llf, sums.given.score, information, expected), True)
        if not at.finite:
            return None
        slopes[:, own] = (
            slopes[:, own]
            @ work.member.chain(0 * work.member.theta)[0]
            @ self.white.scale[own, own]
        )

        # 2. Add the variances, with their average information (Gilmour, Thompson and Cullis, 1995).
        terms, changes = self.design.layout.terms, variances.changes()
        variates = np.zeros((len(mode.u), len(changes)))
        for k, (t, change) in enumerate(changes):
            variates[terms[t].index, k] = sums.score[terms[t].index] @ change
        pulled = sums.laplace @ variates
        average = (variates - mode.respond(mode.laplace, pulled)).T @ pulled / 2
        return MarginalEvaluation(
            at.llf,
            np.append(at.score, sums.score @ variates / 2),
            linalg.block_diag(at.information, average),
            linalg.block_diag(at.expected, average),
            Anchor(
                whole,
                mode.root @ mode.u,
                slopes,
                variates - mode.respond(mode.observed, sums.observed @ variates),
            ),
            mode,
            variances,
        )

    @functools.cached_property
    def _pattern(self) -> sparse.csr_matrix:
        """The pairs of a leading effect and another that share a row."""
        layout = self.design.layout
        lead, slots = int(np.prod(layout.shapes[0])), layout.shapes[0][1]
        shape = lead, layout.size - lead
        return self.rows.total(functools.partial(_pairs, slots, shape)).sorted_indices()

    def inverse(self, at: MarginalEvaluation) -> SelectedInverse:
        if "_inverse" not in at.mode.__dict__:
            at.mode.__dict__["_inverse"] = at.mode.laplace.selected(self._pattern)
        return at.mode.__dict__["_inverse"]

    def explained(self, at: MarginalEvaluation) -> list[Array]:
        """For each term, the sum over its groups of I less u's covariance. The trace is its edf."""
        inverse = self.inverse(at)
        return [
            np.array([[np.sum((a == b) - inverse(a, b)) for a in own.index.T] for b in own.index.T])
            for own in self.design.layout.terms
        ]

    def determinant_slopes(
        self, at: MarginalEvaluation, first_root: Array
    ) -> tuple[Array, list[Array]]:
        """The gradient of log|H| / 2 in θ's part of φ, and in each Ω.

        Under REML, ``first_root`` is a root of the covariance of the first predictor's
        coefficients, whose log-determinant counts too. Otherwise it is empty.
        """
        mode, sums, phi = at.mode, at.mode.sums, at.anchor.phi[: self.size]
        work = dataclasses.replace(super().pass_at(phi), effects=at.anchor.effects)
        across = sums.across[:, : len(first_root)] @ first_root
        taken, roots = mode.respond(mode.laplace, across), at.variances.roots
        task = Leverages(
            work, self.units, linalg.block_diag(*roots), self.inverse(at), first_root, taken
        )
        parts = self.rows.collect(task)
        in_effects = group_sums.scattered([part[:2] for part in parts], len(mode.u))
        slope, own = np.sum([part[2] for part in parts], axis=0), work.own
        slope[own] = slope[own] @ work.member.chain(0 * slope[own])[0] @ self.white.scale[own, own]
        # The modes move too, and W with them.
        slope += in_effects @ at.anchor.slopes
        moved = in_effects - sums.observed @ mode.respond(mode.observed, in_effects)
        left, in_omega = across - sums.laplace @ taken, []
        for term, root, explained in zip(
            self.design.layout.terms, roots, self.explained(at), strict=True
        ):
            index, inverse = term.index, np.linalg.inv(root)
            direct = inverse.T @ explained @ inverse - np.einsum(
                "gjp,gkp->jk", left[index], left[index]
            )
            in_omega.append(direct / 2 + moved[index].T @ sums.score[index])
        return slope, in_omega

    def prior_pull(self, phi: Array, chosen: Array) -> Array:
        """The variance that the ``chosen`` effects' own randomness adds to the score."""
        at: Any = self.evaluate(phi)
        inverse = self.design.layout.repeated([np.linalg.inv(root) for root in at.variances.roots])
        moved = inverse @ (at.anchor.slopes * chosen[:, None])
        return moved.T @ moved

    def absorbed(self, phi: Array, chosen: Array) -> Callable[[Observations], Array]:
        """A function that gives what the ``chosen`` effects' response adds to rows' scores:
        (d, n).
        """
        slopes = self.evaluate(phi).anchor.slopes * chosen[:, None]  # type: ignore[attr-defined]
        return functools.partial(_absorbed, self.pass_at(phi), self._whiten(self.ties), slopes)


def _pairs(slots: int, shape: tuple[int, int], rows: WhiteRows) -> sparse.csr_matrix:
    assert rows.effects is not None
    index = rows.effects.index
    first, second = np.broadcast_arrays(index[:slots, None], index[slots:] - shape[0])
    return sparse.csr_matrix((np.ones(first.size), (first.ravel(), second.ravel())), shape)


def _absorbed(
    work: Pass, whiten: Callable[[Observations], WhiteRows], slopes: Array, rows: Observations
) -> Array:
    white = whiten(rows)
    assert (own := white.effects) is not None
    first = work.apply(work.member.terms, white).first[own.predictor] * own.values
    return np.einsum("sn,snd->dn", first, slopes[own.index])
