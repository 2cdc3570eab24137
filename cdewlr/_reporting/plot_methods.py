"""The plotting methods of ``CDEResults``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cdewlr._checks import check_choice
from cdewlr._distribution import quantities
from cdewlr._fitting.fit import Fit
from cdewlr._inference import diagnostics
from cdewlr._inference.coefficients import CoefficientResults
from cdewlr._reporting import plots
from cdewlr._typing import Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PlottedResults(CoefficientResults):
    """Each plot takes matplotlib Axes as ``ax``, and returns the figure."""

    _fit: Fit

    def plot_density(
        self,
        exog: Any = None,
        y: Any = None,
        *,
        which: str = "pdf",
        alpha: float | None = 0.05,
        simultaneous: bool = False,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the density at chosen covariate values, with confidence bands.

        Parameters
        ----------
        exog : table, optional
            One row a curve. Covariates left out are at their median or commonest level.
        y : array-like, optional
            The grid of responses.
        which : {"pdf", "logpdf", "cdf", "sf", "hazard"}
        alpha : float or None
            One minus the bands' confidence level; None for no bands. A density's band stops
            where its standard error exceeds the density itself.
        simultaneous : bool
            Make each band cover its whole curve at once.
        ax : Axes, optional
        """
        check_choice("which", which, quantities.AT_RESPONSE)
        return plots.density(self._fit, self.model._sample, exog, y, which, alpha, simultaneous, ax)

    def plot_heatmap(
        self, x: str | None = None, *, at: Mapping[str, Any] | None = None, ax: Axes | None = None
    ) -> Figure:
        """Plot the density over one covariate, under the data. Censored rows are crosses.

        Parameters
        ----------
        x : str, optional
            By default the first numeric covariate.
        at : dict, optional
            Values for other covariates, or ``(low, high)`` for ``x``.
        ax : Axes, optional
        """
        return plots.heatmap(self._fit, self.model._sample, x, at, ax)

    def plot_quantiles(
        self,
        x: str | None = None,
        q: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
        *,
        at: Mapping[str, Any] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot a fan of the quantiles ``q``. Other arguments are those of :meth:`plot_heatmap`."""
        return plots.quantile_fan(self._fit, self.model._sample, x, q, at, ax)

    def plot_coefficients(
        self, alpha: float = 0.05, *, standardize: bool = False, ax: Axes | None = None
    ) -> Figure:
        """Plot coefficients and their intervals; with ``standardize``, in standard errors.

        Of a smooth term, only the unpenalised coefficients are shown.
        """
        free = np.array([not column.penalty for column in self._fit.structure.design.columns])
        free[self._fit.structure.pinned] = False
        return plots.coefficients(self.summary_frame(alpha)[free], standardize, ax)

    def plot_diagnostics(
        self, exog: Any = None, *, alpha: float = 0.05, rng: Seed = 0, ax: Axes | None = None
    ) -> Figure:
        """Plot a PIT histogram and a worm plot, for the training rows or for new ones.

        ``ax`` is a pair of Axes, or one to divide. ``rng`` is as for :meth:`get_residuals`.
        """
        rows = diagnostics.rows_to_judge(self._fit, self.model._rows, exog)
        return plots.diagnostics(
            diagnostics.residuals(self._fit, rows, "quantile", rng), rows.weight, alpha, ax
        )
