"""The distributions of new rows, whose means may lie far from those of the fit."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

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


@dataclass
class _Tabulated(TabulatedLaw):
    means: Array | None = None

    def mean(self) -> Array:
        return super().mean() if self.means is None else self.means


@dataclass
class _WithAtoms(LawWithAtoms):
    means: Array

    def mean(self) -> Array:
        return self.means


def tilted_law(member: TiltedMember, rows: NewRows) -> FittedLaw:
    baseline, (eta,) = member.baseline, rows.covariates.eta(rows.theta)
    means = member.means(eta)
    if (outside := ~means.inside(rows.support.bounds)).any():
        raise SupportError(
            f'With link="{member.link}", some rows have a mean that the support {rows.support} '
            f"does not allow, such as {means.value[outside][0]:.6g}. Predict nearer to the data, "
            'or use a link that keeps to the support: "log" above zero, "logit" between two bounds.'
        )
    a = np.empty((4 + 2 * len(member.theta), 0))
    if len(eta):
        tilts = (member if baseline.closed else _accurate(member, means, rows)).tilts(means)
        if tilts is None or not np.isfinite(tilts.in_mean[1]).all():
            raise _too_far(means)
        divergence, tau, inverse, _ = tilts.in_mean
        a = np.vstack([means.value, divergence, tau, inverse * means.slope, *tilts.in_theta[:2]])
    kernel, covariates = TiltedKernel(baseline, len(rows.theta)), rows.covariates
    density = Density(kernel, rows.theta, dataclasses.replace(covariates, a=a), np.arange(len(eta)))
    law = _Tabulated(density, Tabulator.on(rows.nodes), rows.support, rows.notes)
    if rows.support.discrete or not baseline.atoms:
        return dataclasses.replace(law, means=means.value)
    at, atoms = law.everywhere(*baseline.atoms), Atoms(baseline.atoms, baseline.atoms)
    odds = law.exponent(at) - law.log_norm
    return _WithAtoms(law, atoms, odds, functools.partial(law.score, at), law.size, means.value)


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
