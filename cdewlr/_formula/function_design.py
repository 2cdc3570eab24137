"""A kernel given as a Python function ``g(params, x, y)`` in place of a formula."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._formula.design import Column, repeat
from cdewlr._formula.expression import Expression
from cdewlr._likelihood.kernels import Covariates, FunctionKernel
from cdewlr._response.atoms import as_seen
from cdewlr._response.transforms import Transform
from cdewlr._typing import Array
from cdewlr.exceptions import FormulaError


@dataclass(frozen=True)
class FunctionDesign:
    """Offers what ``Design`` offers. ``steps`` are for differences when there is no ``jac``."""

    function: Callable[..., Any]
    jac: Callable[..., Any] | None
    response: Expression
    transform: Transform | None
    jacobian: bool
    kinds: Mapping[str, str]
    columns: tuple[Column, ...]
    steps: Array
    atoms: tuple[float, ...] = ()

    open_tails = False
    designs = placed = predictor_names = ()

    @property
    def formula(self) -> str:
        name = getattr(self.function, "__name__", "g")
        return f"{self.response.name} ~ {name}(params, x, {self.response.name})"

    @property
    def row_width(self) -> int:
        return len(self.columns)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def categorical(self) -> set[str]:
        return {name for name, kind in self.kinds.items() if kind != "numbers"}

    def breaks(self) -> Array:
        return np.empty(0)

    def covariates(self, frame: pd.DataFrame) -> Covariates:
        columns = frame[list(self.kinds)]
        whole = {name: float for name, column in columns.items() if column.dtype.kind == "i"}
        return Covariates(np.ones((1, len(frame))), columns.astype(whole))

    def kernel(self, center: float) -> FunctionKernel:
        return FunctionKernel(self._bind, len(self.columns), None if self.jac else self.steps)

    def _bind(
        self, covariates: Covariates, y: Array
    ) -> tuple[Callable[[Array], Array], Callable[[Array], Array] | None]:
        x, flat, size = repeat(covariates.extra, len(y)), y.ravel(), len(self.columns)
        u = as_seen(self.transform, self.atoms, flat)
        base = self.transform._log_slope(flat) if self.transform and self.jacobian else 0.0
        base = np.where(np.isin(flat, self.atoms), 0, base)

        def call(name: str, function: Any, theta: Array, shape: tuple[int, ...]) -> Array:
            try:
                value = np.asarray(function(theta.copy(), x, u.copy()), dtype=float)
            except KeyError as error:
                raise FormulaError(f"{name} asks x for {error}, which it does not have.") from error
            if value.shape != shape:
                raise FormulaError(f"{name} must return shape {shape} here, not {value.shape}.")
            return value

        def value(theta: Array) -> Array:
            return (call("g", self.function, theta, flat.shape) + base).reshape(y.shape)

        def jacobian(theta: Array) -> Array:
            return call("jac", self.jac, theta, (y.size, size)).T.reshape(size, *y.shape).copy()

        return value, None if self.jac is None else jacobian
