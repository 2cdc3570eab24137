"""Factor the random effects' information, whose leading part is one small block for each group.

With that part D, its rows B in the other columns and the rest C, let G = D⁻¹B and S = C - BᵀG.
The inverse is [[D⁻¹ + G S⁻¹Gᵀ, -G S⁻¹], [-S⁻¹Gᵀ, S⁻¹]]. Only S is dense.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from cdewlr._typing import Array

_PAIRS = 2**21  # products that are formed at once


def block_diagonal(blocks: Array) -> sparse.csr_matrix:
    count, size, _ = blocks.shape
    columns = np.broadcast_to(np.arange(count * size).reshape(count, 1, size), blocks.shape)
    starts = np.arange(count * size + 1) * size
    return sparse.csr_matrix((blocks.ravel(), columns.ravel(), starts), (count * size,) * 2)


def leading_blocks(matrix: sparse.csr_matrix, count: int, size: int) -> Array:
    out = np.empty((count, size, size))
    for shift in range(size):
        diagonal = matrix.diagonal(shift)
        for j in range(size - shift):
            out[:, j, j + shift] = out[:, j + shift, j] = diagonal[j : count * size : size]
    return out


def inverse_roots(blocks: Array) -> Array:
    """Triangular L with L Lᵀ the inverse of each block; else ``LinAlgError``."""
    if blocks.shape[1] > 1:
        return np.linalg.inv(np.linalg.cholesky(blocks)).swapaxes(1, 2)
    if not (blocks > 0).all():
        raise linalg.LinAlgError("not positive definite")
    return blocks**-0.5


class BlockFactor:
    """Of ``matrix``, with ``blocks`` in place of its own. Raises unless that is definite."""

    def __init__(self, matrix: sparse.csr_matrix, blocks: Array) -> None:
        self.lead = lead = blocks.shape[0] * blocks.shape[1]
        self.roots = inverse_roots(blocks)
        self.inverses = block_diagonal(self.roots @ self.roots.swapaxes(1, 2))
        below = matrix[lead:]
        self.solved = (self.inverses @ below[:, :lead].T).tocsr()
        rest = below[:, lead:].toarray() - (below[:, :lead] @ self.solved).toarray()
        self.upper = np.linalg.cholesky(rest).T
        own = np.log(np.einsum("gjj->gj", self.roots)).sum()
        self.log_determinant = float(2 * (np.log(np.diag(self.upper)).sum() - own))

    def solve(self, values: Array) -> Array:
        first, rest = values[: self.lead], values[self.lead :]
        if not len(rest):
            return self.inverses @ first
        rest = linalg.cho_solve(
            (self.upper, False), rest - self.solved.T @ first, check_finite=False
        )
        return np.concatenate([self.inverses @ first - self.solved @ rest, rest])

    def rest_root(self) -> Array:
        """A root of S⁻¹."""
        return linalg.lapack.dtrtri(self.upper)[0] if self.upper.size else self.upper

    def selected(self, pattern: sparse.csr_matrix) -> SelectedInverse:
        """``pattern`` has the entries of the border that are wanted, in whole blocks."""
        blocks, size = self.roots @ self.roots.swapaxes(1, 2), self.roots.shape[1]
        if not self.upper.size:
            return SelectedInverse(blocks, pattern, self.upper)
        rest = linalg.lapack.dpotri(self.upper)[0]
        rest = np.triu(rest) + np.triu(rest, 1).T
        border = _sampled_product(self.solved, -rest, pattern)
        for j, k in np.ndindex(size, size):
            blocks[:, j, k] -= np.ravel(border[j::size].multiply(self.solved[k::size]).sum(axis=1))
        return SelectedInverse(blocks, border, rest)


def _sampled_product(
    left: sparse.csr_matrix, right: Array, pattern: sparse.csr_matrix
) -> sparse.csr_matrix:
    """``left @ right`` at the pattern's entries alone."""
    row = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
    lengths, out = np.diff(left.indptr)[row], np.empty(pattern.nnz)
    edges = np.searchsorted(lengths.cumsum(), np.arange(_PAIRS, lengths.sum(), _PAIRS))
    for entries in np.split(np.arange(pattern.nnz), edges):
        some = left[row[entries]]
        columns = np.repeat(pattern.indices[entries], lengths[entries])
        some.data *= right[columns, some.indices]  # which is symmetric
        out[entries] = some @ np.ones(some.shape[1])
    return sparse.csr_matrix((out, pattern.indices, pattern.indptr), pattern.shape)


@dataclass(frozen=True)
class SelectedInverse:
    """The inverse's entries for the effects that share a row."""

    blocks: Array
    border: sparse.csr_matrix
    rest: Array

    def __call__(self, first: Array, second: Array) -> Array:
        """Each argument's effects are all in the leading part, or none is."""
        lead, size = self.border.shape[0], self.blocks.shape[1]
        first, second = (first, second) if first[0] <= second[0] else (second, first)
        if second[0] < lead:
            return self.blocks.reshape(lead, size)[first, second % size]
        if first[0] < lead:
            return np.ravel(self.border[first, second - lead])
        return self.rest[first - lead, second - lead]
