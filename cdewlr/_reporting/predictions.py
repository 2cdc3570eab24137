"""The public face of predictions with their uncertainty, and arithmetic on them."""

from __future__ import annotations

import functools
import numbers
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._checks import check_memory
from cdewlr._inference import trees
from cdewlr._inference.bands import Band
from cdewlr._inference.coefficients import z_table
from cdewlr._models.fit import Fit
from cdewlr._reporting import band_plots
from cdewlr._reporting.canvas import Axes, Figure
from cdewlr._reporting.captions import Caption
from cdewlr._reporting.rendering import Summary
from cdewlr._reporting.summary import estimate_table
from cdewlr._typing import Array, Seed
from cdewlr.exceptions import CDEError

_RESULTS = {"+": "sum", "-": "difference", "*": "product", "/": "ratio"}
_SHOWN_ROWS = 60  # a longer prediction prints as pandas would print it


class PredictionResults:
    """Predictions with their uncertainty, made by :meth:`CDEResults.get_prediction`.

    With several levels or responses, rows are indexed by (row, point). Predictions of one fit can
    be combined with each other, or with numbers, by ``+ - * /``. Their covariance is carried
    through. Rows are paired by their labels if both have the same ones, and otherwise in order; a
    single row is paired with every row.

    Attributes
    ----------
    predicted, se : Series
    """

    __array_ufunc__ = None  # so that a NumPy number on the left leaves the arithmetic to us

    def __init__(self, fit: Fit, band: Band, caption: Caption) -> None:
        self._fit, self._band, self._caption = fit, band, caption
        self.predicted = pd.Series(self._shown(band.value.ravel()), caption.index, name="predicted")
        self.se = pd.Series(band.se.ravel(), self.predicted.index, name="se")

    def _shown(self, values: Array) -> Array:
        return self._fit.spec.support.shown(values) if self._caption.is_response else values

    @property
    def predicted_mean(self) -> Array:
        """``predicted`` as an array, under statsmodels' name."""
        return self.predicted.to_numpy(copy=True)

    @property
    def se_mean(self) -> Array:
        """``se`` as an array, under statsmodels' name."""
        return self.se.to_numpy(copy=True)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for no difference: against 1 for a ratio, and otherwise against 0.

        A quantile that is discrete, or near an atom, has none. Read its interval instead.
        """
        value, se = self._band.value.ravel(), self._band.se.ravel()
        if self._caption.null == 1:
            with np.errstate(all="ignore"):
                logged = self._band.limits[0] == 0
                value, se = (np.log(value), se / value) if logged else (value - 1, se)
        table = z_table(pd.Series(value, self.se.index), se, 0.05, "", self._band.df)
        stepped = np.broadcast_to(self._band.stepped, self._band.value.shape).ravel()
        return table["pvalue"].mask(stepped).rename(None)

    def cov(self) -> pd.DataFrame:
        """The predictions' covariance."""
        check_memory(len(self.se) ** 2, "The covariance")
        return pd.DataFrame(self._band.cov(), self.se.index, self.se.index)

    def conf_int(self, alpha: float = 0.05, simultaneous: bool = False, rng: Seed = 0) -> Array:
        """The interval's ends as two columns. See :meth:`summary_frame`."""
        return self._shown(self._band.ends(alpha, simultaneous, rng).reshape(2, -1).T)

    def summary_frame(
        self, alpha: float = 0.05, simultaneous: bool = False, rng: Seed = 0
    ) -> pd.DataFrame:
        """Columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``.

        Intervals are built on a log or logit scale where the quantity is bounded.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        simultaneous : bool
            Widen the intervals so that they cover all the predictions at once.
        rng : int or Generator
            Seeds the normal draws that give the simultaneous critical value.
        """
        lower, upper = self.conf_int(alpha, simultaneous, rng).T
        columns = {"predicted": self.predicted.to_numpy(), "se": self.se.to_numpy()}
        return pd.DataFrame(columns | {"ci_lower": lower, "ci_upper": upper}, self.predicted.index)

    def summary(self, alpha: float = 0.05, simultaneous: bool = False, rng: Seed = 0) -> Summary:
        """The same as a table for print, HTML, LaTeX or CSV. Text labels appear as their scores."""
        check_memory(100 * len(self.se), "A table of text")
        band, text = self._band, self._caption.text
        values = np.array([band.value, band.se, *band.ends(alpha, simultaneous, rng)])
        names = ["predicted", "se", "ci_lower", "ci_upper"]
        frame = pd.DataFrame(values.reshape(4, -1).T, self._caption.shown_index, names)
        notes = self._caption.notes + ["The intervals are simultaneous."] * simultaneous
        return Summary(text[0].upper() + text[1:], [estimate_table(frame, alpha)], notes=notes)

    def plot(
        self,
        x: str | None = None,
        *,
        alpha: float | None = 0.05,
        simultaneous: bool = False,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the predictions with their band, along the covariate ``x``.

        By default they run along the levels or responses, if there are several; or else along the
        numeric covariate with most values.
        """
        support = self._fit.spec.support
        return band_plots.prediction(self._band, self._caption, support, x, alpha, simultaneous, ax)

    def _combined(self, operator: str, reverse: bool, other: Any) -> PredictionResults:
        ours, caption = self._band, self._caption
        if isinstance(other, numbers.Real):
            theirs = ours.constant(float(other))
            caption = caption.with_number(operator, other, reverse)
        elif isinstance(other, PredictionResults):
            a, b = self._fit, other._fit
            if not (np.array_equal(a.theta, b.theta) and np.array_equal(a.root, b.root)):
                raise CDEError(
                    "The predictions come from different fits, so their covariance is unknown. Fit "
                    "one model to all the rows, with the group as a covariate."
                )
            order, caption = caption.paired(other._caption, _RESULTS[operator])
            theirs = other._band[order]
            pair = self._caption.covariates, other._caption.covariates.iloc[order]
            trees.refuse_contrast(a.spec, *pair)
        else:
            return NotImplemented
        band = theirs.combined(operator, ours) if reverse else ours.combined(operator, theirs)
        return PredictionResults(self._fit, band, caption)

    __add__ = functools.partialmethod(_combined, "+", False)
    __sub__ = functools.partialmethod(_combined, "-", False)
    __mul__ = functools.partialmethod(_combined, "*", False)
    __truediv__ = functools.partialmethod(_combined, "/", False)
    __radd__ = functools.partialmethod(_combined, "+", True)
    __rsub__ = functools.partialmethod(_combined, "-", True)
    __rmul__ = functools.partialmethod(_combined, "*", True)
    __rtruediv__ = functools.partialmethod(_combined, "/", True)

    def __neg__(self) -> PredictionResults:
        return self._combined("*", True, -1)

    def _repr_html_(self) -> str | None:
        return self.summary().as_html() if 0 < len(self.se) <= _SHOWN_ROWS else None

    def __repr__(self) -> str:
        if 0 < len(self.se) <= _SHOWN_ROWS:
            return self.summary().as_text()
        return repr(pd.concat([self.predicted, self.se], axis=1))
