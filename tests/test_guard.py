"""The guard's own search, against SciPy's linear programming."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from cdewlr._likelihood.likelihood import Evaluation
from cdewlr._solvers.base import newton_step
from cdewlr._solvers.guard import Conditions, Guard


@pytest.mark.parametrize("seed", range(10))
def test_a_step_ends_at_the_constrained_maximum_however_stiff_the_conditions(seed):
    rng, size, count = np.random.default_rng(seed), 4, 60
    slopes, room, score = rng.normal(size=(count, size)), rng.random(count), rng.normal(size=size)
    kernel = SimpleNamespace(
        size=size,
        exponent=lambda theta, probes, grid: (slopes[probes] @ theta)[None],
        average=lambda theta, probes, grid, mix: slopes[probes].T,
    )
    identity, rows, tiny = np.eye(size), np.arange(count), 1e-6
    conditions = 0 * rows, rows, -tiny * room, np.full(count, 1e12)
    point, mix = np.zeros(1), np.ones((1, 1))
    guard = Guard(
        kernel, identity, Conditions(rows, point, mix, *conditions), point, mix, rows >= 0
    )
    start, at = np.zeros(size), Evaluation(0.0, score, identity, identity)
    step = newton_step(start, at, guard.penalty(start, at, 0 * identity))[0]
    # In so small a region the curvature counts for nothing, and the problem is a linear one.
    best = optimize.linprog(-score, slopes, room, bounds=(None, None)).x
    assert_allclose(step / tiny, best, atol=1e-3)
