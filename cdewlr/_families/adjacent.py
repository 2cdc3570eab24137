"""A discrete baseline tilted by one predictor: P(y) ∝ exp(θ·b(y) + η·y), as a ``Family``.

A regression formula on a discrete support is this model. It is fitted as a kernel unless it has
random effects to integrate out.
"""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from cdewlr._distribution.law import FittedLaw
from cdewlr._formula.design import Design
from cdewlr._likelihood.kernels import Covariates
from cdewlr._likelihood.nodes import Nodes
from cdewlr._likelihood.observations import Observations
from cdewlr._likelihood.sums import Integrals, Summer
from cdewlr._likelihood.ties import Ties
from cdewlr._regression.family import Family, Member, NewRows, Ratio, RowTerms
from cdewlr._regression.parametric import AtPredictors, tabulated_law
from cdewlr._regression.responses import Responses
from cdewlr._response.supports import Support
from cdewlr._response.transforms import Transform, forward
from cdewlr._runtime.jobs import blocks
from cdewlr._typing import Array


@dataclass(frozen=True)
class AdjacentCategories(Family):
    """``baseline`` is a kernel with no covariates. In it and in η·y, y is under ``transform``.

    Coefficients are named as that kernel's would be, with the response written as ``response``.
    """

    baseline: Design
    response: str
    transform: Transform | None = None

    tag = "adjacent categories"
    predictors, headings, own_heading = ("location",), ["Terms"], "Baseline"
    title = "Regression Results: A Tilted Baseline"

    def __post_init__(self) -> None:
        vars(self).update(columns=self.baseline.columns, kernel=_Tilted(self))

    def label(self, predictor: int, name: str) -> str:
        term, bracket, kind = name.partition("[random]")
        return name if "|" in name else f"{term}:{self.response}{bracket}{kind}"

    def own_label(self, name: str) -> str:
        return name

    def transformed(self, response: str) -> str:
        return response

    @property
    def transform_name(self) -> str:
        return str(self.baseline.transform or "")

    def statistics(self, y: Array) -> tuple[Array, Array]:
        """y and b(y), and the baseline's offset."""
        design, size = (
            dataclasses.replace(self.baseline, transform=self.transform),
            len(self.columns),
        )
        values, inverse = np.unique(y, return_inverse=True)
        b = design.basis(values)[design.indices()[1]]
        inverse = inverse.reshape(y.shape)
        return np.vstack([forward(self.transform, values), b[:size]])[:, inverse], b[size:].sum(
            axis=0
        )[inverse]

    def responses(self, support: Support, ties: Ties | None, rows: Observations) -> Responses:
        return Responses.of(support, None, None, rows)

    def member(self, theta: Array, nodes: Nodes) -> Member:
        return _AdjacentMember(self, theta, nodes)

    def law(self, rows: NewRows) -> FittedLaw:
        return tabulated_law(self.kernel, rows)  # type: ignore[arg-type]

    def ratios(self, support: Support, constant_scale: bool, censored: bool) -> list[Ratio]:
        values = getattr(support, "values", ())
        which = "the higher value" if len(values) == 2 else "each value against the next below it"
        plain = self.baseline.transform is None and set(np.diff(values)) == {1}
        return [Ratio("odds", f"the odds of {which}")] * plain

    def describe(self, theta: Array, response: str, support: Support) -> list[str]:
        y, labels = (
            self.baseline.transform._of(response) if self.baseline.transform else response,
            support.named,
        )
        lines = [f"Model:   a regression, log P({response}) = baseline + terms * {y}"]
        if labels:
            lines.append(f"         There {response} counts its levels from 0 ({labels[0]}).")
        return lines


class _Tilted(AtPredictors):
    def derivatives(self, theta: Array, eta: Array, y: Array) -> list[Array]:
        h, offset = self.family.statistics(y if y.ndim == 2 else y[:, None])
        value = h[0] * eta[0] + (np.tensordot(theta, h[1:], 1) + offset)
        return [value, np.broadcast_to(h, (len(h), *value.shape))]


@dataclass
class _AdjacentMember(Member):
    family: AdjacentCategories
    theta: Array
    nodes: Nodes

    def integrals(self, eta: Array, rows: Responses) -> list[Integrals]:
        """The normalisers, then the censored rows' numerators."""
        over = functools.partial(Integrals, Covariates(eta), rows.weight)
        found = [over(*(() if rows.truncated is None else rows.truncated))]
        return found if rows.exact.all() else [*found, over(*rows.censored)[~rows.exact]]  # type: ignore[misc]

    def _log_sums(self, integrals: Integrals) -> RowTerms:
        """Their derivatives are the statistics' means and covariances."""
        parts, summer = [], Summer(self.family.kernel, None, self.nodes, self.theta)
        each = list(blocks(len(integrals), len(self.nodes.y) * (len(self.theta) + 1), 2**21))
        for some in (integrals[block] for block in each):
            value, y, mass = summer.probabilities(some)
            h = self.family.statistics(y if y.ndim == 2 else y[:, None])[0]
            mean = np.einsum("dkn,kn->dn", h, mass)
            h = (h - mean[:, None]) * np.sqrt(mass)
            across, own = (
                np.einsum("dkn,kn->dn", h, h[0]),
                (h[1:] * np.sqrt(some.weight)).reshape(len(h) - 1, mass.size),
            )
            parts.append(
                RowTerms(
                    value,
                    mean[:1],
                    across[None, :1],
                    mean[1:],
                    across[None, 1:],
                    own @ own.T,
                    -own @ own.T,
                )
            )
        return RowTerms.joined(parts, [np.arange(block.start, block.stop) for block in each])

    def terms(self, eta: Array, rows: Responses) -> RowTerms:
        normalizers, *numerators = self.integrals(eta, rows)
        out = RowTerms.zeros(1, len(self.theta), len(rows))
        value, h = (
            each[..., 0, :]
            for each in _Tilted(self.family).derivatives(self.theta, eta, rows.y[None])
        )
        out.value[:], out.first[:], out.theta[:] = value, h[:1], h[1:]
        for own in numerators:
            out.put(~rows.exact, self._log_sums(own))
        return out + self._log_sums(normalizers) * -1
