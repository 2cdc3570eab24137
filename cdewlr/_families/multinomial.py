"""The multinomial logit, for a response that numbers its classes from 0."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cdewlr._regression.parametric import ParametricFamily
from cdewlr._response.supports import FiniteSet
from cdewlr._typing import Array


def log_shares(odds: Array) -> Array:
    """Each class's log probability, from log odds against class 0 along the first axis."""
    logs = np.concatenate([np.zeros((1, *odds.shape[1:])), odds])
    logs -= logs.max(axis=0)
    logs -= np.log(np.exp(logs).sum(axis=0))
    return logs


@dataclass(frozen=True)
class Multinomial(ParametricFamily):
    """There is one predictor for each of the ``count`` classes after the first."""

    count: int

    def __post_init__(self) -> None:
        classes = FiniteSet(tuple(np.arange(self.count + 1.0).tolist()))
        vars(self).update(predictors=tuple(map(str, classes.values[1:])), support=classes)

    def log_density(self, eta: Array, theta: Array, y: Array) -> tuple[Array, Array, Array]:
        logs, classes = log_shares(eta), np.arange(self.count + 1)[:, None] == y
        p = np.exp(logs[1:])
        hessian = p * (p[:, None] - np.eye(self.count)[..., None])
        return (logs * classes).sum(axis=0), classes[1:] - p, hessian

    def start(self, y: Array, weight: Array) -> Array:
        counts = np.bincount(y.astype(int), weight, self.count + 1) + 0.5
        return np.log(counts[1:] / counts[0])
