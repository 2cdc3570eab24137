"""An equal mixture of one kernel's densities at several covariate values, itself as a kernel."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from cdewlr._likelihood.kernels import Covariates, Kernel
from cdewlr._likelihood.nodes import Nodes
from cdewlr._typing import Array


@dataclass
class MixtureKernel(Kernel):
    """A row's covariates are, for each of ``count`` members, its a(x) and then its log Z.

    ``nodes`` serve for each member's E(h), which only standard errors use.
    """

    kernel: Kernel
    count: int
    nodes: Nodes

    linear = False

    def __post_init__(self) -> None:
        self.size = self.kernel.size

    @staticmethod
    def stack(members: Sequence[Covariates], log_norms: Sequence[Array]) -> Covariates:
        pairs = zip(members, log_norms, strict=True)
        blocks = [part for member, log_norm in pairs for part in (member.a, log_norm)]
        return Covariates(np.vstack(blocks), members[0].extra)

    def _members(self, covariates: Covariates) -> Iterator[tuple[Covariates, Array]]:
        for block in np.split(covariates.a, self.count):
            yield Covariates(block[:-1], covariates.extra), block[-1]

    def exponent(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        total = np.full((len(y), len(covariates)), -np.inf)
        for member, log_norm in self._members(covariates):
            np.logaddexp(total, self.kernel.exponent(theta, member, y) - log_norm, out=total)
        return total

    def average(self, theta: Array, covariates: Covariates, y: Array, weights: Array) -> Array:
        """The features are each member's h - E(h), weighted by its share of the density at y."""
        total, out, z = self.exponent(theta, covariates, y), 0.0, self.nodes.y
        for member, log_norm in self._members(covariates):
            own = self.kernel.exponent(theta, member, y) - log_norm
            share = weights * np.nan_to_num(np.exp(own - total))
            logs = self.kernel.exponent(theta, member, z) + self.nodes.log_weight[:, None]
            mean = self.kernel.average(theta, member, z, special.softmax(logs, axis=0))
            out = out + self.kernel.average(theta, member, y, share) - mean * share.sum(axis=0)
        return np.asarray(out)

    def features(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        ones = np.ones((1, len(covariates)))
        return np.stack([self.average(theta, covariates, point[None], ones) for point in y], axis=1)
