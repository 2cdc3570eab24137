"""Random numbers that are independent of the user's data."""

from __future__ import annotations

import numpy as np

from cdewlr._typing import Seed

_OURS = 0xCDE


def own_stream(rng: Seed) -> np.random.Generator:
    """Simulated data may come from the same seed, and noise must not repeat a covariate's draws."""
    return np.random.default_rng([_OURS, rng] if isinstance(rng, int | np.integer) else rng)
