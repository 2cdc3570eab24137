"""The results of a fit."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from cdewlr._data import intake
from cdewlr._data.sample import read_table
from cdewlr._distribution.frozen import ConditionalDistribution
from cdewlr._fitting import estimation
from cdewlr._fitting.bootstrap import REPLICATES, bootstrap
from cdewlr._fitting.fit import Fit
from cdewlr._inference import diagnostics, hypotheses, margins, prediction, random_effects
from cdewlr._inference.bands import PredictionResults
from cdewlr._inference.coefficients import chi2_result
from cdewlr._inference.importance import importance
from cdewlr._inference.prediction import PredictionRows, Quantity
from cdewlr._reporting.plot_methods import PlottedResults
from cdewlr._reporting.rendering import Summary
from cdewlr._reporting.summary import MarginalEffects, estimates, fit_summary
from cdewlr._runtime.jobs import job
from cdewlr._runtime.partitions import Local, split
from cdewlr._storage.saveable import Saveable
from cdewlr._typing import Array, Seed
from cdewlr.exceptions import CDEError, UnsupportedError


class CDEResults(Saveable, PlottedResults):
    """A fitted conditional density, made by :meth:`CDEModel.fit`.

    Methods that take ``exog`` accept any table that the model accepts, or one row as a dict or
    Series; without it they use the training rows.

    Attributes
    ----------
    model : CDEModel
    """

    _kind = "conditional density"

    def __init__(self, model: Any, fit: Fit) -> None:
        terms = [column.term for column in fit.structure.design.columns]
        super().__init__(model, fit.theta, fit.root, terms, fit.convergence)
        self._fit = fit
        self._importance: pd.Series | None = None

    @property
    def llf(self) -> float:
        """The log-likelihood, on the response's own scale and without any penalty."""
        return float(self._fit.llf)

    @functools.cached_property
    def llnull(self) -> float:
        """The log-likelihood with no covariate effects; NaN if that model has no maximum."""
        with job():
            return float(estimation.null_llf(self._fit, self.model._rows()))

    @property
    def nobs(self) -> float:
        """The number of rows used, or the sum of their frequency weights."""
        return self._fit.structure.census.nobs

    @property
    def df_model(self) -> float:
        """The number of parameters; under a penalty, the effective number."""
        return float(self._fit.freedom.sum())

    @property
    def aliased(self) -> list[str]:
        """Columns dropped because others already span them within each row."""
        return list(self._fit.structure.aliased)

    @property
    def support(self) -> Any:
        """The support, in a form that ``support=`` accepts."""
        return self.model.support

    @property
    def n_nodes(self) -> int:
        """The number of nodes in the fit's normalising sums."""
        return self._convergence.quadrature_nodes

    @property
    def integration_error(self) -> float:
        """The estimated relative error of a typical normaliser."""
        return self._convergence.integration_error

    @property
    def cov_type(self) -> str:
        """The kind of covariance in use."""
        return self._fit.covariance.kind

    @property
    def edf(self) -> pd.Series:
        """Each term's effective degrees of freedom."""
        return pd.Series(self._fit.freedom).groupby(np.array(self._terms), sort=False).sum()

    @property
    def smoothing(self) -> pd.Series:
        """The smoothing parameters, in the form that ``fit(smoothing=)`` accepts."""
        return pd.Series(self._fit.smoothing, dtype=float)

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each level's predicted ``effect`` and its ``se``, indexed by term and level."""
        return random_effects.predicted(self._fit)

    @property
    def random_effects_sd(self) -> pd.Series:
        """The estimated standard deviation of each random effect."""
        return random_effects.standard_deviations(self._fit)["sd"].astype(float)

    @property
    def importance(self) -> pd.Series:
        """The covariates, ranked by the nats that a row loses if one is taken from another row.

        Like any such measure, it divides the credit arbitrarily between correlated covariates.
        """
        if self._importance is None:
            with job():
                self._importance = importance(self._fit, self.model._rows())
        return self._importance.copy()

    @property
    def bootstrap_params(self) -> pd.DataFrame | None:
        """Each resample's estimate, if the covariance is a bootstrap's."""
        draws = self._fit.covariance.draws
        return None if draws is None else pd.DataFrame(draws, columns=self._names, copy=True)

    @property
    def fittedvalues(self) -> pd.Series:
        """The training rows' conditional means."""
        return self.predict()

    def _target(self, exog: Any, with_response: bool = False) -> PredictionRows:
        if exog is None:
            return PredictionRows.of_training(self.model._rows(), with_response)
        return PredictionRows.of_new(self._fit, exog, with_response)

    def get_distribution(self, exog: Any = None) -> ConditionalDistribution:
        """The fitted distribution of each row, before any censoring or truncation."""
        target = self._target(exog)
        with job():
            return ConditionalDistribution(self._fit.law(target.frame), target.complete)

    def predict(
        self, exog: Any = None, which: str = "mean", *, q: Any = None, y: Any = None
    ) -> Any:
        """Predict a feature of each row's distribution.

        Parameters
        ----------
        exog : table, optional
            A row with a missing value gets NaN. A Dask DataFrame gives a lazy result.
        which : str
            "mean", "median", "mode", "var" or "std"; "quantile" at ``q``; or "pdf", "logpdf",
            "pmf", "logpmf", "cdf", "sf" or "hazard" at ``y``.
        q : float or list, optional
        y : float, list or Series, optional
            A list is a grid for every row, and a Series is one value a row, matched on the index.
            By default, the data's own response.

        Returns
        -------
        Series, or DataFrame with one column for each entry of a list
        """
        quantity, sample = Quantity.read(which, q, y), self.model._sample
        if exog is None and sample is not None and not sample.local:
            return prediction.predict_lazily(self._fit, sample.source, quantity)
        if intake.is_dask(exog):
            return prediction.predict_lazily(self._fit, read_table(exog), quantity)
        return prediction.predict(self._fit, self._target(exog, quantity.points is None), quantity)

    def get_prediction(
        self, exog: Any = None, which: str = "mean", *, q: Any = None, y: Any = None
    ) -> PredictionResults:
        """:meth:`predict` with standard errors, intervals and simultaneous bands."""
        quantity = Quantity.read(which, q, y)
        return PredictionResults(self._fit, self._target(exog, quantity.points is None), quantity)

    def get_margeff(
        self,
        which: str = "mean",
        q: Any = None,
        *,
        variables: Sequence[str] | None = None,
        dummy: bool = False,
    ) -> MarginalEffects:
        """The effect of each original covariate, averaged over the training rows.

        A numeric covariate gets its slope, and a categorical one a contrast of each level with
        the reference level.

        Parameters
        ----------
        which : {"mean", "std", "var", "median", "quantile"}
        q : float or list, optional
        variables : list of str, optional
            By default all covariates, other than random effects of more than twelve levels.
        dummy : bool
            Give a numeric 0/1 covariate the contrast of 1 with 0.
        """
        with job():
            return MarginalEffects(
                margins.average_effects(self._fit, self.model._rows(), which, q, variables, dummy)
            )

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
            Seeds the draws for discrete and censored responses.
        """
        rows = diagnostics.rows_to_judge(self._fit, self.model._rows, exog)
        return pd.Series(diagnostics.residuals(self._fit, rows, kind, rng), rows.index, name=kind)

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
                return diagnostics.mean_scores(self._fit, self.model._rows().split(), confidence)
            rows = diagnostics.observed(self._fit, exog)
            return diagnostics.mean_scores(
                self._fit, Local.of([rows[r] for r in split(len(rows))]), confidence
            )

    def bootstrap(
        self,
        n_boot: int = REPLICATES,
        groups: Any = None,
        *,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> CDEResults:
        """New results with the covariance of ``n_boot`` refits to resampled rows or ``groups``.

        The support, knots and smoothing parameters stay as fitted.
        """
        if self.method == "lcc":
            raise UnsupportedError('To keep the subsampling noise, use fit(cov_type="bootstrap").')
        with job(n_jobs, progress):
            found = bootstrap(self._fit, self.model._rows(), n_boot, groups, rng)
        return CDEResults(self.model, dataclasses.replace(self._fit, covariance=found))

    def compare_lr_test(self, restricted: CDEResults) -> tuple[float, float, float]:
        """The likelihood-ratio test against a nested fit: (statistic, p-value, df)."""
        if not isinstance(restricted, CDEResults):
            raise CDEError(f"restricted must be CDEResults, not {type(restricted).__name__}.")
        return hypotheses.likelihood_ratio(self._fit, restricted._fit)

    def test_covariates(self) -> ContrastResults:
        """Test that no covariate matters, using this fit's covariance."""
        return chi2_result(*hypotheses.no_covariates(self._fit))

    def _test_columns(self, chosen: Array) -> tuple[float, float]:
        if any(column.penalty for column in np.array(self._fit.structure.design.columns)[chosen]):
            return hypotheses.smooth_test(self._fit, chosen)
        return super()._test_columns(chosen)

    def smooth_terms(self) -> pd.DataFrame:
        """One row a smooth term: ``edf``, and an approximate test that the term is absent."""
        names = list(dict.fromkeys(c.term for c in self._fit.structure.design.columns if c.smooth))
        with job():
            tests = [self._test_columns(np.array(self._terms) == name) for name in names]
        statistic, df = np.reshape(tests, (-1, 2)).T
        columns = {"edf": self.edf[names].to_numpy(), "ref_df": df, "statistic": statistic}
        return pd.DataFrame(columns | {"pvalue": stats.chi2.sf(statistic, df)}, names)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """The fit and its coefficients. ``yname`` and ``xname`` replace the names shown."""
        table = estimates(self, xname, alpha)
        return fit_summary(
            self, self._fit, table, self.smooth_terms(), self._ranking(), alpha, yname, title
        )

    def _ranking(self) -> pd.Series | None:
        """The importance, where the summary shows it."""
        return self.importance if self._fit.structure.expansion else None

    def remove_data(self) -> None:
        """Drop the training rows from these results. The original model keeps its own."""
        self._content(with_data=False)  # what needs the rows is computed while they are here
        self.model = self.model._without_rows()

    def _content(self, with_data: bool) -> dict[str, Any]:
        sample = self.model._sample
        if with_data and sample is not None and sample.local:
            return {
                "fit": self._fit,
                "rows": sample.rows_with(self._fit.covariance.groups),
                "llnull": None,
            }
        return {
            "fit": self._fit,
            "rows": None,
            "llnull": self.llnull,
            "importance": self._ranking(),
        }
