"""The methods of ``CDEResults`` that predict, or that judge predictions."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._checks import check_choice
from cdewlr._data import intake
from cdewlr._data.sample import Sample, read_table
from cdewlr._distribution import quantities
from cdewlr._distribution.frozen import ConditionalDistribution
from cdewlr._distribution.law import Notes
from cdewlr._inference import diagnostics, margins, prediction, ratings
from cdewlr._inference.coefficients import CoefficientResults
from cdewlr._inference.exposure import in_sample, in_table
from cdewlr._inference.groups import Grouping, with_columns
from cdewlr._inference.intervals import predict_band
from cdewlr._inference.populations import populations
from cdewlr._inference.prediction import PredictionRows, Quantity
from cdewlr._inference.views import View
from cdewlr._models.fit import Fit
from cdewlr._reporting.captions import Caption
from cdewlr._reporting.effects import MarginalEffects
from cdewlr._reporting.predictions import PredictionResults
from cdewlr._runtime.jobs import job
from cdewlr._runtime.partitions import Local, split
from cdewlr._typing import Seed


class PredictingResults(CoefficientResults):
    _fit: Fit

    @functools.cached_property
    def _reported(self) -> Fit:
        """The fit, on the scale in which the user gave the response."""
        return ratings.fit_in_labels(self._fit)

    def _rows(self) -> Sample:
        return ratings.sample_in_labels(self._fit, self.model._rows())

    @property
    def _sample(self) -> Sample | None:
        return None if self.model._sample is None else self._rows()

    def _view(self, given: Any, clip: Any) -> View:
        return View.read(self._reported.spec.support, given, clip)

    def _target(
        self,
        exog: Any,
        with_response: bool,
        marginal: Any,
        view: View,
        exposure: Any = None,
        by: Any = None,
        groups: str | None = None,
    ) -> PredictionRows:
        flag, fit = isinstance(marginal, bool | np.bool_ | None), self._reported.for_groups(groups)
        spec = self._fit.spec
        sample = self._rows() if exog is None else self.model._sample
        if exposure is not None and exog is None:
            sample = in_sample(spec, self._rows(), exposure)
        elif exposure is not None:
            exog = in_table(spec, exog, exposure)
        if not flag or marginal or by is not None:
            weights = None if flag else marginal
            target = populations(fit, sample, exog, weights, view, Grouping.read(by))
        elif exog is None:
            sample = with_columns(sample or self._rows(), self._reported.spec.support, view)
            target = PredictionRows.of_training(sample, with_response)
        else:
            target = PredictionRows.of_new(fit, exog, with_response, view)
        return dataclasses.replace(target, view=view)

    def predict(
        self,
        exog: Any = None,
        which: str = "mean",
        *,
        q: Any = None,
        y: Any = None,
        marginal: Any = False,
        clip: Any = None,
        given: Any = None,
        exposure: Any = None,
        by: Any = None,
        groups: str | None = None,
    ) -> Any:
        """Predict a feature of each row's distribution.

        Parameters
        ----------
        exog : table, optional
            A row with a missing value gets NaN. A Dask DataFrame gives a lazy result.
        which : str
            "mean", "median", "mode", "var", "std" or "gini"; "quantile" or "lorenz" at ``q``; or
            "pdf", "logpdf", "pmf", "logpmf", "cdf", "sf", "hazard" or "zscore" at ``y``.
        q : float or list, optional
        y : float, list or Series, optional
            A list is a grid for every row, and a Series is one value a row, matched on the index.
            By default, the data's own response.
        marginal : bool, str or array-like
            Give one answer, for the mixture of all the complete rows' distributions. They have the
            fit's weights, if it had any; or pass a column or an array of weights.
        clip : (lower, upper), optional
            Predict the response clipped to these limits, as for a restricted mean.
        given : (lower, upper), optional
            Predict given that the response lies between these limits, ends included. Here and in
            ``clip``, a limit is a number, None, a column's name, or one value for each row.
        exposure : float, str or array-like, optional
            For a model with ``exposure=``: 1 gives rates. By default, the rows' own column.
        by : str, array-like, or a list of two, optional
            Give a marginal answer for each group of rows.
        groups : {"new", "zero"}, optional
            With random effects: predict for groups that the fit did not see, by mixing over their
            effects; or with every effect at zero. The rows then need no group column.

        Returns
        -------
        Series, or DataFrame with one column for each entry of a list
        """
        fit, sample, view = (
            self._reported.for_groups(groups),
            self.model._sample,
            self._view(given, clip),
        )
        quantity = Quantity.read(which, q, y, fit.spec.support)
        own, each = exog is None and exposure is None, marginal is False and by is None
        if each and own and sample is not None and not sample.local:
            return prediction.predict_lazily(fit, sample.source, quantity, view)
        if each and intake.is_dask(exog):
            exog = exog if exposure is None else in_table(fit.spec, exog, exposure)
            return prediction.predict_lazily(fit, read_table(exog), quantity, view)
        target = self._target(exog, quantity.points is None, marginal, view, exposure, by, groups)
        return prediction.predict(fit, target, quantity)

    def get_prediction(
        self,
        exog: Any = None,
        which: str = "mean",
        *,
        q: Any = None,
        y: Any = None,
        marginal: Any = False,
        clip: Any = None,
        given: Any = None,
        exposure: Any = None,
        by: Any = None,
        groups: str | None = None,
    ) -> PredictionResults:
        """:meth:`predict` with standard errors, intervals and simultaneous bands."""
        fit = self._reported.for_groups(groups)
        quantity = Quantity.read(which, q, y, fit.spec.support)
        view = self._view(given, clip)
        target = self._target(exog, quantity.points is None, marginal, view, exposure, by, groups)
        band = predict_band(fit, target, quantity)
        return PredictionResults(fit, band, Caption.of(fit, target, quantity))

    def get_distribution(
        self,
        exog: Any = None,
        *,
        marginal: Any = False,
        clip: Any = None,
        given: Any = None,
        exposure: Any = None,
        groups: str | None = None,
    ) -> ConditionalDistribution:
        """Each row's distribution, before any censoring or truncation. See :meth:`predict`."""
        target = self._target(
            exog, False, marginal, self._view(given, clip), exposure, None, groups
        )
        target.check_answerable("distribution")
        with job():
            law = target.law(self._reported.for_groups(groups), Notes())
        return ConditionalDistribution(law, target.complete, self._reported.training_range)

    def get_margeff(
        self,
        which: str = "mean",
        q: Any = None,
        *,
        y: Any = None,
        at: str | Mapping[str, Any] = "overall",
        clip: Any = None,
        given: Any = None,
        variables: Sequence[str] | None = None,
        dummy: bool = False,
        by: Any = None,
        groups: str | None = None,
    ) -> MarginalEffects:
        """The effect of each original covariate, averaged over the training rows.

        A numeric covariate gets its slope, and a categorical one a contrast of each level with
        the reference level.

        Parameters
        ----------
        which, q, y, clip, given, groups
            As for :meth:`predict`. The mode has no effects.
        at : dict, "overall", "mean", "median" or "zero"
            Values at which to hold some covariates, or where to hold all the numeric ones. The
            others keep their own values.
        variables : list of str, optional
            By default all covariates, other than an exposure and random effects of more than
            twelve levels.
        dummy : bool
            Give a numeric 0/1 covariate the contrast of 1 with 0.
        by : str, array-like, or a list of two, optional
            Average over each group of the training rows.
        """
        check_choice("which", which, [name for name in quantities.ALL if name != "mode"])
        quantity = Quantity.read(which, q, y, self._reported.spec.support)
        question = quantity, self._view(given, clip), at, variables, dummy
        fit, sample = self._reported.for_groups(groups), self._rows()
        with job():
            effects = margins.average_effects(fit, sample, *question, by=Grouping.read(by))
        return MarginalEffects(effects)

    @property
    def fittedvalues(self) -> pd.Series:
        """The training rows' conditional means."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """Each training response less its mean; NaN for a censored row."""
        rows = self._rows().whole("A residual for each row")
        return (np.where(rows.exact, rows.y, np.nan) - self.fittedvalues).rename(None)

    def get_residuals(
        self, exog: Any = None, kind: str = "quantile", *, rng: Seed = 0
    ) -> pd.Series:
        """Residuals of the complete rows, which allow for censoring and truncation.

        Parameters
        ----------
        exog : table, optional
        kind : {"quantile", "pit"}
            Standard normal or uniform, if the model is right.
        rng : int or Generator
            Seeds the draws for responses that are discrete, rounded, censored or on an atom.
        """
        rows = diagnostics.rows_to_judge(self._reported, self._rows, exog)
        found = diagnostics.residuals(self._reported, rows, kind, rng)
        return pd.Series(found, rows.index, name=kind)

    @property
    def resid_pit(self) -> pd.Series:
        """The training rows' probability integral transforms."""
        return self.get_residuals(kind="pit")

    @property
    def resid_quantile(self) -> pd.Series:
        """The training rows' quantile residuals."""
        return self.get_residuals()

    def evaluate(self, exog: Any = None, confidence: float = 0.95) -> pd.Series:
        """Mean scores over the complete rows.

        Returns
        -------
        Series
            ``log_score`` (minus the log-likelihood) and ``crps``, both better when lower; and
            the ``coverage`` and ``width`` of the equal-tailed interval. With censoring or
            truncation, only ``log_score``.
        """
        with job():
            if exog is None:
                return diagnostics.mean_scores(self._reported, self._rows().split(), confidence)
            rows = diagnostics.observed(self._reported, exog)
            parts = Local.of([rows[block] for block in split(len(rows))])
            return diagnostics.mean_scores(self._reported, parts, confidence)
