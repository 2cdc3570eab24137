"""A baseline tilted to each row's mean, as a ``Family``."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cdewlr._distribution.law import FittedLaw
from cdewlr._families.tilted.baseline import Baseline
from cdewlr._families.tilted.kernel import TiltedKernel
from cdewlr._families.tilted.law import tilted_law
from cdewlr._families.tilted.member import TiltedMember
from cdewlr._likelihood.nodes import Nodes
from cdewlr._regression.family import Family, NewRows, Ratio
from cdewlr._response.supports import Counts, Support
from cdewlr._solvers.smoothing import Rule
from cdewlr._typing import Array
from cdewlr.exceptions import NoMaximumError

# A negative binomial's α stops about here, times the mean count: it is then a Poisson.
_LEAST_EXCESS = 1e-6
# The baseline's degrees of freedom count this many times, and the next over the rows more. So the
# named family stays until the data plainly ask for another.
_MULTIPLIER, _FEW_ROWS = 3.0, 100
# The standard deviation of the spline's second differences lies between these. Few rows can afford
# only their share of the least.
_SMOOTHEST, _ROUGHEST, _MANY_ROWS = 0.15, 5.0, 200
_ANCHOR_SD = 0.5  # of the prior on the logarithm of a dispersion, beside a spline
_MOST_NODES = 3_000  # with more, a fit's tables would take minutes
_NAMES = {"poisson": "Poisson", "negative_binomial": "negative binomial"}


@dataclass(frozen=True)
class Tilted(Family):
    """``exposure`` names the column whose logarithm is an offset, if it was given as one.

    A family that is ``learned`` came from the data, even if they left it with no spline. A
    spline can undo the named parameter among the data, so that has a prior about its ``anchor``.
    """

    link: str
    baseline: Baseline
    exposure: str | None = None
    learned: bool = False
    anchor: float | None = None

    tag = "tilted"
    title, own_heading, transform_name = "Regression Results: A Link for the Mean", "Family", ""

    def __post_init__(self) -> None:
        baseline, columns = self.baseline, self.baseline.columns
        name = "mean" if self.link == "identity" else f"{self.link} mean"
        vars(self).update(kernel=TiltedKernel(baseline, len(columns)), columns=columns)
        vars(self).update(predictors=(name,), robust=self.learned)

    def member(self, theta: Array, nodes: Nodes) -> TiltedMember:
        if len(nodes.y) > _MOST_NODES and not self.baseline.closed:
            raise NoMaximumError(
                "The covariates predict the response exactly, or so nearly that this family's "
                f"densities need over {_MOST_NODES:,} nodes. If the noise is real, use "
                'shape="normal" or "gamma", with no atoms and no other bounds, or leave out link=.'
            )
        return TiltedMember(self.link, self.baseline, theta, nodes)

    def law(self, rows: NewRows) -> FittedLaw:
        return tilted_law(self.member(rows.covariates.split(rows.theta)[-1], rows.nodes), rows)

    def unconstrained(self) -> Tilted:
        return dataclasses.replace(self, anchor=None)

    def log_prior(self, theta: Array) -> tuple[float, Array, Array]:
        value, slope, bend = super().log_prior(theta)
        if self.anchor is not None:
            z = (theta[0] - self.anchor) / _ANCHOR_SD
            value, slope[0], bend[0, 0] = -z * z / 2, -z / _ANCHOR_SD, _ANCHOR_SD**-2
        elif self.baseline.named == "negative_binomial":
            short = max(np.log(_LEAST_EXCESS / self.baseline.centre) - theta[0], 0)
            value, slope[0], bend[0, 0] = -(short**3), 3 * short**2, 6 * short
        return value, slope, bend

    def rules(self, nobs: float) -> Mapping[str, Rule]:
        rule = Rule(edf_multiplier=_MULTIPLIER + _FEW_ROWS / nobs, floor=_ROUGHEST**-2)
        spline = dataclasses.replace(rule, ceiling=(_SMOOTHEST * min(nobs / _MANY_ROWS, 1)) ** -2)
        return {c.penalty: spline if c.smooth else rule for c in self.columns if c.penalty}

    def ratios(self, support: Support, constant_scale: bool, censored: bool) -> list[Ratio]:
        if self.link == "logit":
            two = len(getattr(support, "values", ())) == 2
            return [Ratio("odds", "the odds of the higher value" if two else "the mean's odds")]
        if self.link == "identity":
            return []
        rate = Ratio("rate", "the means for the same exposure")
        counted = self.exposure is not None or isinstance(support, Counts)
        return [rate] * counted + [Ratio("mean", "the means")]

    def describe(self, theta: Array, response: str, support: Support) -> list[str]:
        baseline, mean = self.baseline, f"mean of {response}"
        if self.link == "logit" and support.bounds != (0, 1):
            mean += ", as a share of the way from {:g} to {:g}".format(*support.bounds)
        if self.exposure is not None:
            mean += f" / {self.exposure.rstrip('=')}"
        family = _NAMES.get(baseline.named, baseline.named)
        if self.learned:
            family = f"learned: a {family}" + " times a spline" * (baseline.spline is not None)
        if baseline.atoms:
            family += (
                f", with probability of its own at {', '.join(map('{:g}'.format, baseline.atoms))}"
            )
        left = f"the {mean}" if self.link == "identity" else f"{self.link}({mean})"
        return [f"Model:   a regression, {left} = the terms", f"Family:  {family}"]
