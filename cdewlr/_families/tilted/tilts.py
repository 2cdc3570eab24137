"""All that a row's likelihood needs beside log f0: functions of its mean alone.

Let D(μ) = τ μ - log Z(τ), the divergence from f0 of its tilt to the mean μ. Then ∂D/∂μ = τ, and

    log f(y) = log f0(y) + D + τ (y - μ).

So every derivative of the log density, in μ or in f0's parameters θ, is one of D's.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cdewlr._typing import Array


@dataclass(frozen=True)
class Tilts:
    """``in_mean`` is D and its first three derivatives in μ (n,): τ, 1 / variance, and its slope.

    ``in_theta`` has the gradients in θ (d, n) of the first three of those. ``curvature`` takes
    weights u and v, and gives the sum over rows of the Hessian in θ of u D + v τ. ``expected``
    takes weights and gives the sum of θ's expected information, if that is known.
    """

    in_mean: Sequence[Array]
    in_theta: Sequence[Array]
    curvature: Callable[[Array, Array], Array]
    expected: Callable[[Array], Array] | None = None

    @classmethod
    def closed(
        cls, in_mean: Sequence[Array], in_theta: Sequence[Array], of_d: Array, of_tau: Array
    ) -> Tilts:
        """For at most one parameter, in which D and τ have these second derivatives."""
        size = len(in_theta[0])
        return cls(in_mean, in_theta, lambda u, v: np.full((size, size), u @ of_d + v @ of_tau))
