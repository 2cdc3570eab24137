"""Where each random effect lies in their one long vector, and which of them a row has."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from cdewlr._formula.design import Design, GroupTerm
from cdewlr._solvers.blocks import block_diagonal
from cdewlr._typing import Array


@dataclass(frozen=True)
class PlacedTerm:
    """``index`` (groups, effects) numbers its effects, and ``slots`` are its lines in a row's."""

    term: GroupTerm
    design: Design
    predictor: int
    index: Array
    slots: slice


@dataclass(frozen=True)
class Loadings:
    """A row adds ``values`` (slots, n) times the effects ``index`` to each slot's predictor.

    A group that was not seen has the index -1.
    """

    index: Array
    values: Array
    predictor: Array

    def __getitem__(self, which: slice | Array) -> Loadings:
        return Loadings(self.index[:, which], self.values[:, which], self.predictor)

    def add_to(self, eta: Array, effects: Array) -> Array:
        for k, index, values in zip(self.predictor, self.index, self.values, strict=True):
            eta[k] += values * effects[index]
        return eta

    @functools.cached_property
    def compact(self) -> tuple[Array, dict[int, sparse.csr_matrix]]:
        """The effects that these rows have; and for each predictor, their (used, n) loadings."""
        used, local = np.unique(self.index, return_inverse=True)
        local, found = local.reshape(self.index.shape), {}
        for k in np.unique(self.predictor).tolist():
            own = self.predictor == k
            starts = np.arange(self.index.shape[1] + 1) * own.sum()
            parts = self.values[own].T.ravel(), local[own].T.ravel(), starts
            found[k] = sparse.csc_matrix(parts, (len(used), self.index.shape[1])).tocsr()
        return used, found


class GroupLayout:
    """The effects of one group lie side by side. The grouping that has the most comes first."""

    def __init__(self, designs: Sequence[Design]) -> None:
        found: dict[frozenset[str], list[tuple[GroupTerm, Design, int]]] = {}
        for k, design in enumerate(designs):
            for term in design.groups:
                found.setdefault(frozenset(term.factors), []).append((term, design, k))

        def shape(own: list[tuple[GroupTerm, Design, int]]) -> tuple[int, int]:
            return own[0][0].count(own[0][1]), sum(len(term.columns) for term, _, _ in own)

        self.groupings: list[list[PlacedTerm]] = []
        self.shapes, self.size, slot = [], 0, 0
        for own in sorted(found.values(), key=lambda own: -np.prod(shape(own))):
            self.shapes.append(shape(own))
            index = self.size + np.arange(np.prod(shape(own))).reshape(shape(own))
            self.size, placed = self.size + index.size, []
            for term, design, k in own:
                first, index = np.hsplit(index, [len(term.columns)])
                placed.append(
                    PlacedTerm(term, design, k, first, slice(slot, slot := slot + len(first.T)))
                )
            self.groupings.append(placed)
        self.terms = [term for grouping in self.groupings for term in grouping]

    def loadings(self, frame: pd.DataFrame) -> Loadings:
        index, values, predictor = [], [], []
        for grouping in self.groupings:
            groups = grouping[0].term.groups(grouping[0].design, frame)
            for own in grouping:
                index.append(np.where(groups < 0, -1, own.index[groups].T))
                values.append(own.term.values(own.design, frame))
                predictor += [own.predictor] * len(values[-1])
        return Loadings(np.vstack(index), np.vstack(values), np.array(predictor))

    def repeated(self, matrices: Sequence[Array]) -> sparse.csr_matrix:
        """The block-diagonal matrix in which every group has its terms' matrices."""
        each, found = iter(matrices), []
        for grouping, (count, size) in zip(self.groupings, self.shapes, strict=True):
            own = linalg.block_diag(*(next(each) for _ in grouping))
            found.append(block_diagonal(np.broadcast_to(own, (count, size, size))))
        return found[0] if len(found) == 1 else sparse.block_diag(found, "csr")
