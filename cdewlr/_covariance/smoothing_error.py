"""What a covariance must add because the smoothing parameters were estimated.

With information H and penalty S = Σ λ_g I_g, the covariance V = (H + S)⁻¹ takes each λ_g as known.
A weak effect is often smoothed to nothing, and V then says that it is surely nothing. Two additions
mend that. Both fade as the data come to determine a component.

1. λ's own error, carried to the estimate by the delta method (Kass and Steffey, 1989). With
   M = I - √S V √S, the information between log λ_g and log λ_h is ‖M_gh‖² / 2, and the
   estimate moves by -V S_g θ for each unit of log λ_g.
2. An effect too small to show. Each prior variance 1/λ_g grows by the variance that the data leave
   in the component's best-informed direction, so an effect of one standard error stays credible.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cdewlr._solvers.smoothing import SmoothingUncertainty
from cdewlr._typing import Array

_LEAST_SHARE = 1e-6  # of a component's precision that is put down to the data; less is rounding
_APART = 0.1  # components that nearly repeat each other are treated as this far apart
_MOST_PULL = 4.0  # a tuned component's λ‖θ‖² is at most this many times its degrees of freedom


def smoothing_error(
    phi: Array,
    root: Array,
    ridge: Array,
    group: Array,
    uncertainties: Sequence[SmoothingUncertainty],
) -> Array:
    """Columns (d, r) to set beside a covariance's root. ``root`` is that of V, and ``ridge`` is the
    diagonal of S. ``group`` numbers each coefficient's λ, and is -1 where it is taken as known.
    """
    uncertain = np.flatnonzero(group >= 0)
    if not uncertain.size:
        return root[:, :0]
    numbers = np.unique(group[uncertain])
    members = numbers[:, None] == group[uncertain]
    unseen, precision = np.array([uncertainties[number] for number in numbers]).T
    size = np.sqrt(ridge[uncertain])
    scaled, effect = size[:, None] * root[uncertain], size * phi[uncertain]
    reach = root @ scaled.T  # V √S
    # M is the data's share of the precision. Under censoring it can be negative, which counts as 0.
    values, vectors = np.linalg.eigh(scaled @ scaled.T)
    shares = (vectors * np.clip(1 - values, _LEAST_SHARE, 1)) @ vectors.T
    first = _of_parameters(shares, members, effect, precision)
    return reach @ np.hstack([first, _unseen(shares, members, unseen)])


def _of_parameters(shares: Array, members: Array, effect: Array, precision: Array) -> Array:
    information = members @ shares**2 @ members.T / 2
    information = (information + _APART * np.diag(np.diag(information))) / (1 + _APART)
    information += np.diag(precision)
    # The guard can hold a component that the data hardly inform away from zero.
    most, pull = _MOST_PULL * (members @ np.diag(shares)), members @ effect**2
    slopes = members * effect * np.sqrt(most / np.maximum(pull, most))[:, None]
    return np.linalg.solve(np.linalg.cholesky(information), slopes).T


def _unseen(shares: Array, members: Array, unseen: Array) -> Array:
    """By Woodbury's identity. ``eased`` is the root of the part of each penalty that goes."""
    largest = np.array([np.linalg.eigvalsh(shares[np.ix_(own, own)])[-1] for own in members])
    rest = unseen * np.maximum(1 - largest, 0)
    eased = np.sqrt(rest / (largest + rest)) @ members
    middle = np.diag(1 - eased**2) + eased[:, None] * shares * eased
    return np.linalg.solve(np.linalg.cholesky(middle), np.diag(eased)).T
