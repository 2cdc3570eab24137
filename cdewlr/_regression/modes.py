"""The random effects' conditional modes, given every other parameter, by Newton's method."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cdewlr._regression.group_sums import GroupSums
from cdewlr._solvers.blocks import BlockFactor, inverse_roots, leading_blocks
from cdewlr._typing import Array

_ARRIVED, _NEAR = 1e-5, 0.03  # distances, in standard errors
_MOST_STEPS, _SHORTER = 100, [1.0, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5, 1e-8]
_FLATTEST = 0.01  # the least curvature that a step assumes, as a share of Laplace's


@dataclass(frozen=True)
class Mode:
    """The effects are ``root`` u, where u is standard normal. The factors are of u's information.

    ``distance`` is what remains to the maximum.
    """

    root: sparse.csr_matrix
    u: Array
    sums: GroupSums
    observed: BlockFactor
    laplace: BlockFactor
    distance: float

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
        """Each group's curvature is raised if it is far from its mode, or has just overshot it."""
        usual, laplace = self._laplace(sums.laplace)
        if sums.laplace is sums.observed:
            return laplace
        (matrix, blocks), roots = self._in_u(sums.observed), inverse_roots(usual)
        now, step, before = map(self._by_group, (gradient, *last))
        least = np.clip(np.linalg.norm(np.einsum("gjk,gj->gk", roots, now), axis=1), _FLATTEST, 1)
        fall, rise = np.einsum("gj,gj->g", step, now), np.einsum("gj,gj->g", step, before)
        secant = (rise - fall) / (np.einsum("gj,gjk,gk->g", step, usual, step) + 1e-300)
        least = np.where((fall < -rise / 2) & (rise > 1e-6), np.maximum(least, secant), least)
        relative = roots.swapaxes(1, 2) @ blocks @ roots
        lowest = relative[:, 0, 0] if self.shape[1] == 1 else np.linalg.eigvalsh(relative)[:, 0]
        with contextlib.suppress(np.linalg.LinAlgError):
            return BlockFactor(
                matrix, blocks + np.maximum(least - lowest, 0)[:, None, None] * usual
            )
        return laplace

    def run(self, u: Array) -> Mode | None:
        """None if the likelihood is not finite."""
        sums, last, stuck = self.sums(self.root @ u, False), (0 * u, 0 * u), False
        for count in range(_MOST_STEPS + 2):
            if not np.isfinite(sums.llf + sums.score.sum() + sums.observed.data.sum()):
                return None
            gradient = self.root.T @ sums.score - u
            factor = self._observed(sums, gradient, last)
            step = factor.solve(gradient)
            distance = float(np.sqrt(max(step @ gradient, 0)))
            if distance < _ARRIVED or stuck or count >= _MOST_STEPS:
                if sums.given is not None:
                    return Mode(
                        self.root, u, sums, factor, self._laplace(sums.laplace)[1], distance
                    )
                sums = self.sums(self.root @ u, True)
                continue
            full = distance < _NEAR or sums.laplace is sums.observed
            least = sums.llf - u @ u / 2 - 1e-12 * abs(sums.llf) - 1e-9
            for length in _SHORTER:
                there = self.sums(self.root @ (moved := u + length * step), full)
                if there.llf - moved @ moved / 2 > least:
                    u, sums, last = moved, there, (length * step, gradient)
                    break
            else:
                stuck = True
        return None
