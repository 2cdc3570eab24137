"""The public face of marginal effects."""

from __future__ import annotations

import dataclasses

import pandas as pd

from cdewlr._inference.coefficients import z_table
from cdewlr._inference.margins import Effects
from cdewlr._reporting import term_plots
from cdewlr._reporting.canvas import Axes, Figure
from cdewlr._reporting.captions import spelled_out
from cdewlr._reporting.rendering import Summary
from cdewlr._reporting.summary import estimate_table, row_labels
from cdewlr._typing import Array


class MarginalEffects:
    """Average marginal effects, made by :meth:`CDEResults.get_margeff`.

    Attributes
    ----------
    margeff, margeff_se : Series
    margeff_cov : DataFrame
    """

    def __init__(self, effects: Effects) -> None:
        index, band = effects.index, effects.band
        self._title, self._notes, self._df = effects.title, effects.notes, band.df
        self.margeff = pd.Series(band.value[:, 0], index)
        self.margeff_se = pd.Series(band.se[:, 0], index)
        self.margeff_cov = pd.DataFrame(band.cov(), index, index)
        if effects.groups is not None:
            names = [
                f"{n}, {group}" for n in effects.names for group in spelled_out(effects.groups)
            ]
            index = dataclasses.replace(effects, names=pd.Index(names), groups=None).index
        self._shown_index = index

    @property
    def tvalues(self) -> pd.Series:
        """Each effect over its standard error."""
        return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        return self.summary_frame()["pvalue"].rename(None)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The interval's ends as two columns."""
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]].to_numpy()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Columns ``effect``, ``se``, ``z``, ``pvalue``, ``ci_lower`` and ``ci_upper``."""
        return z_table(self.margeff, self.margeff_se.to_numpy(), alpha, "effect", self._df)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The same as a table for print, HTML, LaTeX or CSV."""
        table = estimate_table(self.summary_frame(alpha).set_axis(self._shown_index), alpha)
        return Summary(self._title, [table], notes=self._notes)

    def plot(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Figure:
        """Plot the effects and their intervals."""
        frame = self.summary_frame(alpha)
        values = frame[["effect", "ci_lower", "ci_upper"]].to_numpy().T
        label = "effect" + self._title.partition("effects")[2] + ", in scores" * bool(self._notes)
        return term_plots.forest(row_labels(self._shown_index), values, {}, label, ax)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        return self.summary().as_text()
