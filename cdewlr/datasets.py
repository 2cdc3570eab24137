"""Seeded simulators of the two models in Guo and Bondell's study."""

import numpy as np
import pandas as pd

from cdewlr._checks import check_count
from cdewlr._typing import Seed

__all__ = ["simulate_model_i", "simulate_model_ii"]


def _exponential(n: int, curvature: float, rng: Seed) -> pd.DataFrame:
    check_count("n", n)
    generator = np.random.default_rng(rng)
    x = generator.random(n)
    return pd.DataFrame({"x": x, "y": generator.exponential(1 / (1 + 5 * x + curvature * x**2))})


def simulate_model_i(n: int = 1000, rng: Seed = None) -> pd.DataFrame:
    """Columns ``x``, uniform on (0, 1), and ``y``, exponential with rate 1 + 5x.

    For ``y ~ y + x:y`` the true θ is (-1, -5).
    """
    return _exponential(n, 0.0, rng)


def simulate_model_ii(n: int = 1000, rng: Seed = None) -> pd.DataFrame:
    """Columns ``x``, uniform on (0, 1), and ``y``, exponential with rate 1 + 5x - 5x².

    For ``y ~ y + x:y + I(x**2):y`` the true θ is (-1, -5, 5).
    """
    return _exponential(n, -5.0, rng)
