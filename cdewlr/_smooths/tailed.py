"""The basis behind ``s(y)`` where censoring or truncation hides one side, or both.

Past the last response that was seen, the data say how much mass there is but not where. So there
the log density continues as a parabola in the warped response, whose curvature is the same for all
rows: a log-normal tail for survival times. The covariates only tilt it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cdewlr._smooths.basis import QUADRATIC, WIGGLY, SmoothBasis
from cdewlr._smooths.splines import CubicBasis
from cdewlr._typing import Array

_BEND = 10.0  # a tail's own curvature is then about as free as that of the smoothest wiggly column
_REACHES = np.array([0.1, 0.25, 0.5, 1, 2])  # where the first panels end, in ranges past the data


@dataclass(frozen=True)
class TailedSpline(SmoothBasis):
    """``inner``'s columns, continued as lines on the ``hidden`` sides; then a parabola that
    goes on bending there, and a column for each such side that is ``bend`` · distance².

    Those last stand only in the main effect, where the parabola replaces ``inner``'s. The fit is to
    keep each tail's standard deviation under ``widest``, in units of the data's range.
    """

    inner: CubicBasis
    hidden: tuple[bool, bool]
    widest: float
    bend: float = _BEND

    @property
    def components(self) -> Array:  # type: ignore[override]
        return np.array([*self.inner.components, QUADRATIC, *[WIGGLY] * sum(self.hidden)])

    def usable(self, alone: bool) -> Array:
        number = np.arange(len(self.components))
        return number != 1 if alone else number < len(self.inner.components)

    def past(self, side: int, distance: Array) -> Array:
        """The values that lie these numbers of ranges beyond the knots."""
        inner = self.inner
        u = inner.knots[-side] + (distance if side else -distance)
        return inner.warp.inverse(inner.origin + inner.unit * u)

    @property
    def breaks(self) -> Array:
        far = [self.past(side, _REACHES) for side in (0, 1) if self.hidden[side]]
        return np.sort(np.concatenate([self.inner.breaks, *far]))

    def _seen(self, v: Array) -> Array:
        return np.clip(v, *np.where(self.hidden, self.inner.breaks[[0, -1]], [-np.inf, np.inf]))

    def __call__(self, v: Array) -> Array:
        inner, v = self.inner, v.ravel()
        seen = self._seen(v)
        excess = np.where(v == seen, 0, inner.warp(v) - inner.warp(seen)) / inner.unit
        slopes = inner.spline(inner.knots[[0, -1]] + [0, -1e-12], nu=1).T
        columns = inner(seen) + slopes[:, (excess > 0).astype(int)] * excess
        parabola = columns[1] + inner.spline(0.5, nu=2)[1] / 2 * excess**2
        own = [
            np.maximum(s * excess, 0)
            for s, hidden in zip((-1, 1), self.hidden, strict=True)
            if hidden
        ]
        return np.vstack([columns, parabola, self.bend * np.square(own)])

    def log_base(self, v: Array, logged: bool) -> Array:
        seen, warp = self._seen(v), self.inner.warp
        return self.inner.log_base(seen, logged) + warp.log_slope(v) - warp.log_slope(seen)
