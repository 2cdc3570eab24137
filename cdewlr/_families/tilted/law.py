"""The distributions of new rows, whose means may lie far from those of the fit."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from cdewlr._distribution.atoms import LawWithAtoms
from cdewlr._distribution.density import Density
from cdewlr._distribution.law import FittedLaw
from cdewlr._distribution.tabulated import TabulatedLaw
from cdewlr._distribution.tabulators import Tabulator
from cdewlr._families.tilted.kernel import TiltedKernel
from cdewlr._families.tilted.links import Means
from cdewlr._families.tilted.member import TiltedMember
from cdewlr._likelihood.nodes import MAX_NODES, Nodes
from cdewlr._likelihood.refinement import assess_each, extend
from cdewlr._regression.family import NewRows
from cdewlr._response.atoms import Atoms
from cdewlr._typing import Array
from cdewlr.exceptions import IntegrationWarning, NormalizationError, SupportError

_ROOM = 200.0  # nodes reach this many times as far from the centre as a mean, or as near a bound
_INACCURATE = 1e-4  # in a table's last terms, or in its integrals


class _Tilted(TabulatedLaw):
    """The link gives the means, so the tilts are found only when something else is asked for."""

    def __init__(self, member: TiltedMember, rows: NewRows) -> None:
        self.member, self.rows = member, rows
        self.support, self.notes, self.size = rows.support, rows.notes, len(rows.theta)
        self.tabulator, self._tables = Tabulator.on(rows.nodes), {}
        self.means = means = member.means(rows.covariates.eta(rows.theta)[0])
        if (outside := ~means.inside(rows.support.bounds)).any():
            raise SupportError(
                f'With link="{member.link}", some rows have a mean that the support {rows.support} '
                f"does not allow, such as {means.value[outside][0]:.6g}. Predict nearer to the "
                'data, or use a link that keeps to the support: "log" above zero, "logit" between '
                "two bounds."
            )

    def __len__(self) -> int:
        return len(self.rows.covariates)

    @functools.cached_property
    def density(self) -> Density:  # type: ignore[override]
        member, means, rows = self.member, self.means, self.rows
        a = np.empty((4 + 2 * len(member.theta), 0))
        if len(self):
            accurate = member if member.baseline.closed else _accurate(member, means, rows)
            if (tilts := accurate.tilts(means)) is None or not np.isfinite(tilts.in_mean[1]).all():
                raise _too_far(means)
            divergence, tau, inverse, _ = tilts.in_mean
            a = np.vstack(
                [means.value, divergence, tau, inverse * means.slope, *tilts.in_theta[:2]]
            )
        own = dataclasses.replace(rows.covariates, a=a)
        kernel = TiltedKernel(member.baseline, self.size)
        return Density(kernel, rows.theta, own, np.arange(len(self)))

    def mean(self) -> Array:
        return self.means.value

    def total_mean_gradient(self, mean: Array, weight: Array) -> Array:
        found = self.rows.covariates.predictors[0].total(self.means.slope * weight)
        return np.pad(found, (0, self.size - len(found)))


class _WithAtoms(LawWithAtoms):
    """The link's mean is that of the whole, atoms included."""

    inner: _Tilted

    def __init__(self, inner: _Tilted, values: tuple[float, ...]) -> None:
        self.inner, self.masses, self.size = inner, Atoms(values, values), inner.size
        self.odds_gradient = functools.partial(inner.score, inner.everywhere(*values))
        self.__post_init__()

    @functools.cached_property
    def log_odds(self) -> Array:  # type: ignore[override]
        return self.inner.exponent(self.everywhere(*self.masses.values)) - self.inner.log_norm

    def mean(self) -> Array:
        return self.inner.mean()

    def total_mean_gradient(self, mean: Array, weight: Array) -> Array:
        return self.inner.total_mean_gradient(mean, weight)


def tilted_law(member: TiltedMember, rows: NewRows) -> FittedLaw:
    law, atoms = _Tilted(member, rows), member.baseline.atoms
    return law if rows.support.discrete or not atoms else _WithAtoms(law, atoms)


def _too_far(means: Means) -> NormalizationError:
    return NormalizationError(
        f"The means run from {means.value.min():.3g} to {means.value.max():.3g}, which is too far "
        "from the data to tilt the fitted family to. Check the covariates and any exposure."
    )


def with_room(nodes: Nodes, means: Array, centre: float) -> Nodes:
    """Nodes that go well past these means, so that the tilts to them are proper."""
    for side, mean in enumerate((means.min(), means.max())):
        sign, bound = 2 * side - 1, nodes.bound(side)
        far = centre + sign * _ROOM * abs(mean - centre)
        wanted = far if np.isinf(bound) else bound + (mean - bound) / _ROOM
        while len(probes := nodes.probes(side)[0]) > 1 and sign * (wanted - probes[0]) > 0:
            nodes = nodes.extended(side, 1)
    return nodes


def _accurate(member: TiltedMember, means: Means, rows: NewRows) -> TiltedMember:
    """The member on nodes that suit these means, as the fit's suited its own."""
    kernel = TiltedKernel(member.baseline, len(member.theta))
    nodes = with_room(member.nodes, means.value, member.baseline.centre)
    while True:
        member = dataclasses.replace(member, nodes=nodes)
        integrals = member.normalizers(means, 1.0)
        if integrals is None or not np.isfinite(integrals.covariates.a).all():
            raise _too_far(means)
        (report,) = assess_each(kernel, member.theta, nodes, [integrals])
        nodes = nodes.refined(report.panel_errors(1.0) > 10 * nodes.tolerance)
        if nodes.panels == member.nodes.panels:
            nodes = extend(nodes, report, fitting=True)
        if not len(member.nodes.y) < len(nodes.y) < MAX_NODES:
            break
    cells = member.table.cells(means)
    if cells is None or not max(cells.error, report.error(1.0)) < _INACCURATE:
        rows.notes.found[
            "For some rows the family could not be tilted accurately to the mean. The means are "
            "right, but not their distributions. Try a named shape=."
        ] = IntegrationWarning
    return member
