"""The results of a fit."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from cdewlr._checking import check, whole_effects
from cdewlr._covariance import covariance
from cdewlr._covariance.bootstrap import REPLICATES, bootstrap
from cdewlr._fitting.null import null_llf
from cdewlr._formula.dot import has_dot
from cdewlr._inference import hypotheses, random_effects, ratios, trees
from cdewlr._inference.coefficients import chi2_result
from cdewlr._inference.importance import importance
from cdewlr._inference.smooth_tests import smooth_test
from cdewlr._models.fit import Fit
from cdewlr._reporting.plot_methods import PlottedResults
from cdewlr._reporting.rendering import Summary
from cdewlr._reporting.summary import estimates, fit_summary, with_frames
from cdewlr._runtime.jobs import job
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
        terms = [column.term for column in fit.spec.design.columns]
        super().__init__(model, fit.theta, fit.root, terms, fit.convergence)
        self._fit, self.use_t = fit, fit.covariance.use_t
        self._importance: pd.Series | None = None
        self._effects: pd.DataFrame | None = None

    @property
    def bse(self) -> pd.Series:
        """Standard errors. There is none for a coefficient of a covariate inside ``trees()``, nor
        for one that the lasso has set to zero.
        """
        return super().bse.mask(trees.columns(self._fit.spec))

    @property
    def llf(self) -> float:
        """The log-likelihood, on the response's own scale and without any penalty."""
        return float(self._fit.llf)

    @functools.cached_property
    def llnull(self) -> float:
        """The log-likelihood with no covariate effects; NaN if that model has no maximum."""
        with job():
            return float(null_llf(self._fit, self.model._rows()))

    @property
    def llr(self) -> float:
        """Twice the gain in log-likelihood over :attr:`llnull`."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The χ² p-value of :attr:`llr`. For a smooth fit, :meth:`test_covariates` is safer."""
        return float(stats.chi2.sf(self.llr, hypotheses.covariate_df(self._fit)))

    @property
    def prsquared(self) -> float:
        """McFadden's 1 - llf / llnull. For a continuous response it depends on the units."""
        return 1 - self.llf / self.llnull

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of t and F tests: ``df_resid``, or one less than the clusters."""
        return self._fit.covariance.df or self.df_resid

    @property
    def nobs(self) -> float:
        """The number of rows used, or the sum of their frequency weights."""
        return self._fit.spec.sample_summary.nobs

    @property
    def df_model(self) -> float:
        """The number of parameters; under a penalty, the effective number."""
        return float(self._fit.edf.sum()) + self._fit.effects_edf

    @property
    def aliased(self) -> list[str]:
        """Columns dropped because others already span them within each row."""
        return list(self._fit.spec.aliased)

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
        found = pd.Series(self._fit.edf).groupby(np.array(self._terms), sort=False).sum()
        return pd.Series(found.to_dict() | random_effects.edf(self._fit), dtype=float)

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
        table = random_effects.components(self._fit)
        return table["estimate"][table["kind"] == "sd"].rename("sd").rename_axis(None)

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """The random effects' standard deviations and correlations.

        Returns
        -------
        DataFrame
            ``kind``, ``levels``, ``estimate``, ``ci_lower`` and ``ci_upper``. ``boundary`` marks a
            variance at zero, and the correlations of a singular covariance.
        """
        return random_effects.components(self._fit, alpha)

    @property
    def llf_marginal(self) -> float:
        """The log-likelihood with the random effects integrated out, as lme4's ``logLik`` gives it.

        It is the restricted one (REML) where the fit maximised that. With no such effects, or with
        a kernel's or a dot's, there is none, and this is NaN.
        """
        return np.nan if self._fit.components is None else self._fit.components.llf

    def _df_of(self, contrasts: Array) -> Array | float:
        return self._fit.df_of(contrasts, True)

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

    def ratios(self, kind: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """The factor by which each term multiplies a hazard, an odds, a time, a median or a mean.

        Parameters
        ----------
        kind : str, optional
            By default the model's usual one. A Weibull regression, say, has "time" and "hazard".
        alpha : float

        Returns
        -------
        DataFrame
            ``ratio``, ``ci_lower`` and ``ci_upper``. ``columns.name`` says what the ratios are.
            A model with no constant ratio raises ``UnsupportedError``.
        """
        return ratios.table(self._fit, ratios.chosen(self._fit, kind), alpha).drop(columns="pvalue")

    def check(self) -> pd.DataFrame:
        """What was observed beside what the fit expects, overall and along each term.

        Returns
        -------
        DataFrame
            One row for each term and statistic. ``where`` is the group of rows that is furthest
            off, and ``observed`` and ``expected`` are its figures. ``pvalue`` tests the statistic
            along the whole term. ``misfit`` marks a gap that is both plain and large.
        """
        if self._checked() is None:
            self.model._rows()  # raises
        found = self._checked().set_index(["term", "statistic"])
        return found.assign(misfit=found["severity"] > 1).drop(columns=["severity", "urgency"])

    def _checked(self) -> Any:
        """The check's table; None for an older file that has no rows."""
        if self._fit.check is None and self.model._sample is not None:
            with job():
                found = check.table(self._fit, self.model._rows())
            self._fit = dataclasses.replace(self._fit, check=found)
        return self._fit.check

    def _whole_effects(self) -> pd.DataFrame | None:
        if self._effects is None and self.model._sample is not None:
            with job():
                self._effects = whole_effects.table(self._fit, self.model._rows())
        return self._effects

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
            trees.check_clusters(self.model._rows(), groups)
            found = bootstrap(self._fit, self.model._rows(), n_boot, groups, rng)
        return CDEResults(self.model, dataclasses.replace(self._fit, covariance=found))

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> CDEResults:
        """New results with the same estimate, and another of :meth:`CDEModel.fit`'s covariances."""
        with job():
            trees.check_clusters(self.model._rows(), cov_kwds.get("groups"))
            found = covariance.another(self._fit, self.model._rows(), cov_type, cov_kwds)
        found = dataclasses.replace(found, use_t=self.use_t if use_t is None else bool(use_t))
        return CDEResults(self.model, dataclasses.replace(self._fit, covariance=found))

    def compare_lr_test(self, restricted: CDEResults) -> tuple[float, float, float]:
        """The likelihood-ratio test against a nested fit: (statistic, p-value, df)."""
        if not isinstance(restricted, CDEResults):
            raise CDEError(f"restricted must be CDEResults, not {type(restricted).__name__}.")
        return hypotheses.likelihood_ratio(self._fit, restricted._fit)

    def test_covariates(self) -> ContrastResults:
        """Test that no covariate matters, using this fit's covariance."""
        return chi2_result(*hypotheses.no_covariates(self._fit))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A tidy table of coef, se, z, pvalue, ci_lower, ci_upper and term.

        With random effects the statistic is also called t, and has its own ``df``.
        """
        found = super().summary_frame(alpha)
        if self._fit.components is None or not self.use_t:
            return found
        return found.assign(df=self._df_of(np.eye(len(found))), z=found["t"])

    def _constraint(self, r_matrix: Any, cov_p: Any) -> tuple[Array, Array, Array, Any]:
        found, inside = super()._constraint(r_matrix, cov_p), trees.columns(self._fit.spec)
        if (
            inside.any()
            and patsy.DesignInfo(self._names).linear_constraint(r_matrix).coefs[:, inside].any()
        ):
            trees.refuse(self._fit.spec, "This test")
        return found

    def _test_columns(self, chosen: Array) -> tuple[float, float]:
        if trees.columns(self._fit.spec)[chosen].any():
            return np.nan, np.nan
        if any(column.penalty for column in np.array(self._fit.spec.design.columns)[chosen]):
            return smooth_test(self._fit, chosen)
        return super()._test_columns(chosen)

    def smooth_terms(self) -> pd.DataFrame:
        """One row a smooth term: ``edf``, and an approximate test that the term is absent.

        ``statistic`` is the χ² on ``ref_df`` that has the test's p-value. A term with no covariate,
        such as ``s(y)``, has no test.
        """
        columns = np.array(self._fit.spec.design.columns)[~trees.columns(self._fit.spec)]
        smooths = [column for column in columns if column.smooth]
        names, terms = list(dict.fromkeys(c.term for c in smooths)), np.array(self._terms)
        tested = {column.term for column in smooths if column.a or column.m}
        with job():
            tests = [
                self._test_columns(terms == n) if n in tested else (np.nan, np.nan) for n in names
            ]
        statistic, df = np.reshape(tests, (-1, 2)).T
        table = {"edf": self.edf[names].to_numpy(), "ref_df": df, "statistic": statistic}
        return pd.DataFrame(table | {"pvalue": stats.chi2.sf(statistic, df)}, names)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """The fit and its coefficients. ``yname`` and ``xname`` replace the names shown."""
        return self._summary(estimates(self, xname, alpha), alpha, yname, title)

    def _summary(
        self, table: pd.DataFrame, alpha: float, yname: str | None, title: str | None
    ) -> Summary:
        self._checked()
        more = self.smooth_terms(), self._ranking(), self._whole_effects()
        return fit_summary(self, self._fit, table, *more, alpha, yname, title)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """:meth:`summary`, with ``tables`` as DataFrames: the facts, then every coefficient."""
        table = estimates(self, xname, alpha)
        return with_frames(self._summary(table, alpha, yname, title), table, alpha)

    def _ranking(self) -> pd.Series | None:
        """The importance, where the summary shows it."""
        spec = self._fit.spec
        shown = (has_dot(spec.formula) and spec.expansion) or trees.covariates(spec)
        return self.importance if shown else None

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
        self._checked()
        return {
            "effects": self._whole_effects(),
            "fit": self._fit,
            "rows": None,
            "llnull": self.llnull,
            "importance": self._ranking(),
        }
