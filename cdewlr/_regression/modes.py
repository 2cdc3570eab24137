"""The random effects' conditional modes, given every other parameter, by Newton's method."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from cdewlr._regression.group_sums import GroupSums
from cdewlr._solvers.base import NEAR_ENOUGH
from cdewlr._solvers.blocks import BlockFactor, inverse_roots, leading_blocks
from cdewlr._typing import Array

_MOST_STEPS, _SHORTER = 100, [1.0, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5, 1e-8]
_FLATTEST = 0.01  # the least curvature that a step assumes, as a share of Laplace's


@dataclass(frozen=True)
class Mode:
    """The effects are ``root`` u for a standard normal u. The factors are of u's information."""

    root: sparse.csr_matrix
    u: Array
    sums: GroupSums
    observed: BlockFactor
    laplace: BlockFactor

    def respond(self, factor: BlockFactor, pull: Array) -> Array:
        """How far the effects move, when this is added to their score."""
        return self.root @ factor.solve(self.root.T @ pull)


class ModeSearch:
    """``sums`` takes the effects, and whether a full pass is wanted. ``shape`` is the blocks'."""

    def __init__(
        self,
        sums: Callable[[Array, bool], GroupSums],
        root: sparse.csr_matrix,
        shape: tuple[int, int],
    ) -> None:
        self.sums, self.root, self.shape = sums, root, shape
        self.known: tuple[Array, Array, BlockFactor] | None = None

    def _in_u(self, information: sparse.csr_matrix) -> tuple[sparse.csr_matrix, Array]:
        found = self.root.T.tocsr() @ information @ self.root + sparse.identity(
            information.shape[0]
        )
        return found.tocsr(), leading_blocks(found, *self.shape)

    def _laplace(self, information: sparse.csr_matrix) -> tuple[Array, BlockFactor]:
        """The blocks and the factor. In most families they do not change with the effects."""
        if self.known is None or not np.array_equal(self.known[0], information.data):
            matrix, blocks = self._in_u(information)
            self.known = information.data, blocks, BlockFactor(matrix, blocks)
        return self.known[1:]

    def _by_group(self, values: Array) -> Array:
        return values[: self.shape[0] * self.shape[1]].reshape(self.shape)

    def _observed(self, sums: GroupSums, gradient: Array, last: tuple[Array, Array]) -> BlockFactor:
        """Each group's curvature is kept up while it is far from its mode: to Laplace's, or to that
        along its last step if that went much too far. A step that fell far short may double.
        """
        usual, laplace = self._laplace(sums.laplace)
        if sums.laplace is sums.observed:
            return laplace
        (matrix, blocks), roots = self._in_u(sums.observed), inverse_roots(usual)
        now, step, before = map(self._by_group, (gradient, *last))
        least = np.clip(np.linalg.norm(np.einsum("gjk,gj->gk", roots, now), axis=1), _FLATTEST, 1)
        fall, rise = np.einsum("gj,gj->g", step, now), np.einsum("gj,gj->g", step, before)
        length = np.einsum("gj,gjk,gk->g", step, usual, step) + 1e-300
        moved = rise > 1e-6
        overshot, short = moved & (fall < -rise / 2), moved & (fall > rise / 2)
        least = np.where(overshot, np.maximum(least, (rise - fall) / length), least)
        least = np.where(short, np.minimum(least, rise / length / 2), least)
        relative = roots.swapaxes(1, 2) @ blocks @ roots
        lowest = relative[:, 0, 0] if self.shape[1] == 1 else np.linalg.eigvalsh(relative)[:, 0]
        with contextlib.suppress(np.linalg.LinAlgError):
            return BlockFactor(
                matrix, blocks + np.maximum(least - lowest, 0)[:, None, None] * usual
            )
        return laplace

    def _finished(self, u: Array, step: Array, sums: GroupSums, factor: BlockFactor) -> Mode:
        """The last step is taken on the local quadratic, with no further pass."""
        assert sums.given is not None
        moved = self.root @ step
        score = sums.score - sums.observed @ moved
        given = replace(sums.given, score=sums.given.score + moved @ sums.mixed)
        sums = replace(
            sums, llf=sums.llf + (sums.score + score) @ moved / 2, score=score, given=given
        )
        return Mode(self.root, u + step, sums, factor, self._laplace(sums.laplace)[1])

    def run(self, u: Array, tolerance: float) -> Mode | None:
        """To within ``tolerance`` standard errors in all. None if the likelihood is not finite."""
        sums, last = self.sums(self.root @ u, bool(u.any())), (0 * u, 0 * u)
        for count in itertools.count():
            if not np.isfinite(sums.llf + sums.score.sum() + sums.observed.data.sum()):
                break
            gradient = self.root.T @ sums.score - u
            factor = self._observed(sums, gradient, last)
            step = factor.solve(gradient)
            distance = float(np.sqrt(max(step @ gradient, 0)))
            if distance < tolerance:
                sums = sums if sums.given else self.sums(self.root @ u, True)
                return self._finished(u, step, sums, factor)
            full = distance**2 < 10 * tolerance or sums.laplace is sums.observed
            least = sums.llf - u @ u / 2 - 1e-12 * abs(sums.llf) - 1e-9
            for length in _SHORTER if count < _MOST_STEPS else ():
                there = self.sums(self.root @ (moved := u + length * step), full)
                if there.llf - moved @ moved / 2 > least:
                    u, sums, last = moved, there, (length * step, gradient)
                    break
            else:  # rounding, or a kink in the density, blocks the last short steps
                if distance > NEAR_ENOUGH:
                    break
                return self._finished(u, 0 * step, self.sums(self.root @ u, True), factor)
        return None
