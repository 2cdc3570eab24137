"""Any continuous family beside some atoms, whose probabilities follow a multinomial logit."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cdewlr._distribution.atoms import LawWithAtoms
from cdewlr._families.multinomial import Multinomial, log_shares
from cdewlr._likelihood.nodes import Nodes
from cdewlr._likelihood.observations import Observations
from cdewlr._likelihood.sums import Integrals
from cdewlr._likelihood.ties import Ties
from cdewlr._regression.family import Family, Member, NewRows, OverRows, Ratio, RowTerms
from cdewlr._regression.responses import Responses
from cdewlr._response.atoms import Atoms
from cdewlr._response.supports import Support
from cdewlr._runtime.jobs import blocks
from cdewlr._typing import Array

_THE_BODYS = (
    "kernel columns designs transform learned title notes constrained covariates "
    "log_prior rules free_tails by_observed_information own_heading own_label transformed widening"
)


@dataclass(frozen=True)
class Hurdle(Family):
    """The predictors are the ``body``'s, and then each atom's log odds against it."""

    body: Family
    atoms: Atoms
    share: float

    tag = "hurdle"

    def __post_init__(self) -> None:
        own = {name: getattr(self.body, name) for name in _THE_BODYS.split()}
        vars(self).update(own, predictors=self.body.predictors + ("atom",) * len(self.atoms.values))

    @property
    def theta_follows(self) -> int:
        return len(self.body.predictors)

    @property
    def headings(self) -> list[str]:
        return self.body.headings + ["Log odds of an atom"] * len(self.atoms.values)

    def label(self, predictor: int, name: str) -> str:
        if predictor >= self.theta_follows and len(self.atoms.values) > 1:
            name = f"{self.atoms.values[predictor - self.theta_follows]:g}, {name}"
        return super().label(predictor, name)

    def describe(self, theta: Array, response: str, support: Support) -> list[str]:
        first, *rest = self.body.describe(theta, response, support)
        return [f"{first}, unless {response} is {self.atoms}", *rest]

    @property
    def transform_name(self) -> str:
        return self.body.transform_name

    def ratios(self, support: Support, constant_scale: bool, censored: bool) -> list[Ratio]:
        found = self.body.ratios(support, constant_scale, censored)
        return [r._replace(meaning=f"{r.meaning}, among rows that are on no atom") for r in found]

    def responses(self, support: Support, ties: Ties | None, rows: Observations) -> Responses:
        """The body may give a row a cell, but one on an atom stays exact."""
        found = self.body.responses(support, ties, rows)
        if found.censored is None:
            return found
        exact = np.ones(len(rows), bool) if rows.censored is None else np.equal(*rows.censored)
        censored = np.where(self.atoms.classes(rows.y, exact) > 0, 0, found.censored)
        return dataclasses.replace(found, censored=censored)

    def unconstrained(self) -> Hurdle:
        return dataclasses.replace(self, body=self.body.unconstrained())

    def member(self, theta: Array, nodes: Nodes) -> Member | None:
        body = self.body.member(theta, nodes)
        return body and _HurdleMember(self, body)

    def in_body(self, function: Callable[..., Any], eta: Array, rows: Responses) -> Any:
        """A function of the body's predictors and responses."""
        own = np.flatnonzero(self.atoms.classes(rows.y, rows.exact) == 0)
        return function(eta[: self.theta_follows, own], rows[own])

    def over_body(self, over_rows: OverRows) -> OverRows:
        return lambda function: over_rows(functools.partial(self.in_body, function))

    def fitted(self, over_rows: OverRows, first_root: Array) -> Hurdle:
        body = self.body.fitted(self.over_body(over_rows), first_root)
        return dataclasses.replace(self, body=body)

    def law(self, rows: NewRows) -> LawWithAtoms:
        count, every = self.theta_follows, rows.covariates.predictors
        ends = len(rows.theta) - np.cumsum([0, *(x.width for x in every[: count - 1 : -1])])[::-1]
        theta, *slopes = np.split(rows.theta, ends[:-1])
        covariates = dataclasses.replace(rows.covariates, predictors=every[:count])
        body = self.body.law(dataclasses.replace(rows, theta=theta, covariates=covariates))
        odds = np.array([x(slope) for x, slope in zip(every[count:], slopes, strict=True)])

        def gradient() -> Array:
            by_odds = np.eye(len(odds))[..., None]
            columns = [x.dense() * by_odds[:, [k]] for k, x in enumerate(every[count:])]
            return np.pad(np.concatenate(columns, axis=1), ((0, 0), (len(theta), 0), (0, 0)))

        return LawWithAtoms(body, self.atoms, odds, gradient, len(rows.theta))


class _HurdleMember(Member):
    def __init__(self, family: Hurdle, body: Member) -> None:
        self.family, self.body, self.count = family, body, family.theta_follows
        self.theta, self.normalizer = body.theta, body.normalizer
        self.orthogonal = body.orthogonal
        vars(self).update(chain=body.chain, information_slopes=body.information_slopes)

    def terms(self, eta: Array, rows: Responses) -> RowTerms:
        classes = self.family.atoms.classes(rows.y, rows.exact)
        count, size, body = self.count, len(self.theta), np.flatnonzero(classes == 0)
        # A row's derivatives in θ lie side by side in memory, so that they are quick to scatter.
        wide = np.zeros((len(rows), 1 + count, size)).transpose(1, 2, 0)
        out = RowTerms.zeros(len(eta), 0, len(rows))
        out.theta, out.mixed = wide[0], wide[1:]
        out.theta_second, out.theta_expected = np.zeros((2, size, size))
        for block in blocks(len(body), 4 * (size + 1)):
            own = body[block]
            out.put(own, self.body.terms(eta[:count].take(own, axis=1), rows[own]))
        logit = Multinomial(len(eta) - count).log_density(eta[count:], self.theta, classes)
        out.value += logit[0]
        out.first[count:], out.second[count:, count:] = logit[1:]
        return out

    @property
    def information_in_theta(self) -> list[Array]:
        return self.body.information_in_theta

    def information(self, eta: Array, rows: Responses) -> Array:
        own = self.body.information(eta[: self.count], rows)
        p = np.exp(log_shares(eta[self.count :])[1:])
        return np.vstack([own * (self.family.atoms.classes(rows.y, rows.exact) == 0), p * (1 - p)])

    def integrals(self, eta: Array, rows: Responses) -> list[Integrals]:
        return self.family.in_body(self.body.integrals, eta, rows)

    def misfit(self, over_rows: OverRows) -> float:
        return self.body.misfit(self.family.over_body(over_rows))
