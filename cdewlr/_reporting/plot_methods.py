"""The plotting methods of ``CDEResults``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._checks import check_choice, check_count
from cdewlr._data.alignment import Selection
from cdewlr._data.intake import as_frame
from cdewlr._data.rows import Rows
from cdewlr._distribution import quantities
from cdewlr._inference import diagnostics
from cdewlr._reporting import plots, residual_plots, survival_plots, term_plots
from cdewlr._reporting.canvas import Axes, Figure
from cdewlr._reporting.prediction_methods import PredictingResults
from cdewlr._reporting.slices import Slice
from cdewlr._reporting.summary import shown_columns, smooth_cell
from cdewlr._runtime.jobs import job
from cdewlr._typing import Seed


class PlottedResults(PredictingResults):
    """Each plot takes matplotlib Axes as ``ax``, and returns the figure."""

    def plot_density(
        self,
        exog: Any = None,
        y: Any = None,
        *,
        which: str = "pdf",
        alpha: float | None = 0.05,
        simultaneous: bool = False,
        groups: str | None = None,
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
        groups : {"new", "zero"}, optional
            As for :meth:`predict`.
        ax : Axes, optional
        """
        check_choice("which", which, quantities.CURVES)
        return plots.density(
            self._reported.for_groups(groups), self._sample, exog, y, which, alpha, simultaneous, ax
        )

    def plot_heatmap(
        self,
        x: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        points: bool = True,
        groups: str | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the density over one covariate, under the data.

        Parameters
        ----------
        x : str, optional
            A number or a date. By default the first numeric covariate.
        at : dict, optional
            Values for other covariates, or ``(low, high)`` for ``x``.
        points : bool
            Draw the training rows that have the levels in ``at``, with their responses adjusted to
            the values of the other covariates. Censored rows are crosses.
        groups : {"new", "zero"}, optional
            As for :meth:`predict`.
        ax : Axes, optional
        """
        return plots.heatmap(
            Slice.along(self._reported.for_groups(groups), self._sample, x, at, points), ax
        )

    def plot_quantiles(
        self,
        x: str | None = None,
        q: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
        *,
        at: Mapping[str, Any] | None = None,
        alpha: float | None = None,
        points: bool = True,
        groups: str | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot labelled lines for the quantiles ``q``; with ``alpha=0.05``, each in a 95% band.

        Other arguments are those of :meth:`plot_heatmap`.
        """
        where = Slice.along(self._reported.for_groups(groups), self._sample, x, at, points)
        return plots.centiles(where, q, alpha, ax)

    def plot_terms(
        self,
        variables: Sequence[str] | None = None,
        which: str | None = None,
        *,
        q: float | None = None,
        y: Any = None,
        alpha: float | None = 0.05,
        groups: str | None = None,
        ax: Any = None,
    ) -> Figure:
        """Plot each term's effect with a band, centred on its average over the training rows.

        Other covariates are at their medians or commonest levels, which a panel's title names if
        they matter to it. A random effect stands for its population. Two covariates that share a
        term get a curve for each level, or a surface.

        Parameters
        ----------
        variables : list of str, optional
        which : str, optional
            A regression's "location", which is its default, or "scale". Or a quantity of
            :meth:`predict`, at one ``q`` or ``y``; a kernel's default is "mean".
        q, y, alpha
        groups : {"new", "zero"}, optional
            As for :meth:`predict`.
        ax : Axes or list of Axes, optional
        """
        which = which or (*self._fit.spec.design.predictor_names, "mean")[0]
        with job():
            return term_plots.terms(
                self._reported.for_groups(groups), self._rows(), variables, which, q, y, alpha, ax
            )

    def plot_coefficients(
        self,
        alpha: float = 0.05,
        *,
        terms: str | Sequence[str] | None = None,
        standardize: bool = False,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot coefficients and their intervals; with ``standardize``, in standard errors.

        A smooth term gets one row, with its effective degrees of freedom and its test. ``terms``
        names the terms or coefficients to draw, in order, as :meth:`summary_frame` spells them.
        """
        table, smooths = self.summary_frame(alpha), self.smooth_terms()
        unit = table["se"] if standardize else 1
        values = table[["coef", "ci_lower", "ci_upper"]].div(unit, axis=0)
        plain = shown_columns(self._fit)
        texts = {name: smooth_cell(row.edf, row.pvalue) for name, row in smooths.iterrows()}
        rows = table.assign(name=np.where(plain, table.index, table["term"]))
        rows = rows[plain | table["term"].isin(texts)]
        if terms is not None:
            terms = [terms] if isinstance(terms, str) else list(terms)
            check_count("The number of terms", len(terms))
            for term in terms:
                check_choice("Each of terms", term, dict.fromkeys([*rows["term"], *rows["name"]]))
            rows = pd.concat(rows[(rows["term"] == t) | (rows["name"] == t)] for t in terms)
        names = rows["name"].unique()
        label = "coefficient / standard error" if standardize else "coefficient"
        shown = values[plain].reindex(names).to_numpy().T
        return term_plots.forest(list(names), shown, texts, label, ax)

    def plot_diagnostics(
        self,
        exog: Any = None,
        *,
        by: str | None = None,
        bins: Any = 4,
        alpha: float = 0.05,
        rng: Seed = 0,
        ax: Any = None,
    ) -> Figure:
        """Plot a PIT histogram and a worm plot, for the training rows or for new ones.

        With ``by``, draw a worm plot for each level of that column, or for ``bins`` ranges of it
        (a number, or their edges). ``ax`` is an Axes for each panel, or one to divide. ``rng`` is
        as for :meth:`get_residuals`.
        """
        rows = diagnostics.rows_to_judge(self._reported, self._rows, exog)
        residuals = diagnostics.residuals(self._reported, rows, "quantile", rng)
        if by is None:
            return residual_plots.diagnostics(residuals, rows.weight, alpha, ax)
        column = self._column(by, rows, exog)
        return residual_plots.worms(residuals, rows.weight, column, bins, alpha, ax)

    def plot_survival(
        self,
        exog: Any = None,
        *,
        by: str | None = None,
        bins: Any = 4,
        alpha: float | None = 0.05,
        groups: str | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot Kaplan-Meier's curve under the fitted one, averaged over the same rows.

        ``exog``, ``by`` and ``bins`` choose the rows and their groups, as in
        :meth:`plot_diagnostics`. ``alpha`` sets the fit's bands, or is None for none. ``groups`` is
        as for :meth:`predict`.
        """
        rows = diagnostics.rows_to_judge(self._reported, self._rows, exog)
        column = None if by is None else self._column(by, rows, exog)
        return survival_plots.survival(
            self._reported.for_groups(groups), rows, column, bins, alpha, ax
        )

    def _column(self, name: str, rows: Rows, exog: Any) -> pd.Series:
        if name in rows.frame.columns:
            return rows.frame[name]
        if exog is None:
            return self._rows().selection().values(name, "by")
        return Selection(as_frame(exog), rows.position).values(name, "by")
