"""Inference on coefficients, in statsmodels' conventions. Both kinds of results inherit it."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from cdewlr._checks import check_between, warn
from cdewlr._models.fit import Convergence
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, InferenceWarning, UnsupportedError


def wald(effect: Array, root: Array) -> tuple[float, int]:
    """The Wald statistic and its degrees of freedom, from a root of the covariance.

    Raw kernel columns differ in scale by many orders, which defeats a pseudo-inverse of the
    covariance itself.
    """
    size = np.linalg.norm(root, axis=1)
    known = size > 0
    if not known.any():
        return np.nan, 0
    vectors, values, _ = np.linalg.svd(root[known] / size[known, None], full_matrices=False)
    rank = int((values > 1e-13 * values[0]).sum())
    return float(np.sum((vectors[:, :rank].T @ (effect / size)[known] / values[:rank]) ** 2)), rank


def chi2_result(statistic: float, df: float) -> ContrastResults:
    return ContrastResults(
        chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,)
    )


def z_table(
    estimate: pd.Series, se: Array, alpha: float, first: str, df: Array | float = np.inf
) -> pd.DataFrame:
    """With finite ``df``, the statistic is Student's and its column is called t."""
    check_between("alpha", alpha, 0, 1)
    name, law = ("z", stats.norm) if np.all(df == np.inf) else ("t", stats.t(df))
    value, half = estimate.to_numpy(), law.isf(alpha / 2) * se
    with np.errstate(all="ignore"):
        z = np.where(np.isinf(se), np.nan, value / se)  # a guess has no test
    columns = {first: value, "se": se, name: z, "pvalue": 2 * law.sf(np.abs(z))}
    columns |= {"ci_lower": value - half, "ci_upper": value + half}
    return pd.DataFrame(columns, estimate.index)


class CoefficientResults(LikelihoodModelResults, ResultsWrapper):
    """Labelled results. It is a ``ResultsWrapper`` too, because table packages look for that."""

    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__
    use_t = False
    scale = 1.0

    def __init__(
        self, model: Any, theta: Array, root: Array, terms: list[str], convergence: Convergence
    ) -> None:
        self.model, self._theta, self._root = model, theta, root
        self._names, self._terms, self._convergence = list(model.exog_names), terms, convergence

    @property
    def params(self) -> pd.Series:
        """The estimate."""
        return pd.Series(self._theta, self._names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Standard errors. A coefficient that the lasso has set to zero has none."""
        se = np.linalg.norm(self._root, axis=1)
        return pd.Series(np.where(se > 0, se, np.nan), self._names)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from the normal distribution, or with ``use_t`` from Student's."""
        return self.summary_frame()["pvalue"].rename(None)

    @property
    def normalized_cov_params(self) -> Array:
        return self._root @ self._root.T

    @property
    def converged(self) -> bool:
        """Whether the estimate is at the maximum, judged by the Newton decrement."""
        return self._convergence.failure is None

    @property
    def method(self) -> str:
        """The method that ran."""
        return self._convergence.method

    @property
    def fit_history(self) -> dict[str, Any]:
        """``iteration``, the number of rounds; and ``params``, ``llf`` and ``distance`` at each.

        ``distance`` is the Newton decrement: the standard errors still to go.
        """
        return copy.deepcopy(dict(self._convergence.history))

    @property
    def df_resid(self) -> float:
        """``nobs`` less ``df_model``."""
        return self.nobs - self.df_model

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of t and F tests: ``df_resid``, or one less than the clusters."""
        return self.df_resid

    def _df_of(self, contrasts: Array) -> Array | float:
        """Those of each row's combination of the coefficients."""
        return self.df_resid_inference

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """``converged``, ``iterations``, ``warnflag`` and ``fopt``, which is -llf / nobs."""
        steps = self._convergence.history["iteration"]
        found = {"converged": self.converged, "iterations": steps, "fopt": -self.llf / self.nobs}
        return found | {"warnflag": int(not self.converged)}

    @property
    def aic(self) -> float:
        """-2 llf + 2 df_model."""
        return 2 * (self.df_model - self.llf)

    @property
    def bic(self) -> float:
        """-2 llf + df_model log(nobs)."""
        return float(self.df_model * np.log(self.nobs) - 2 * self.llf)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The estimate's covariance as a DataFrame. Arguments are those of statsmodels."""
        cov_p = None if cov_p is None else np.asarray(cov_p)
        found = super().cov_params(r_matrix, column, scale, cov_p, other)
        whole = r_matrix is None and column is None
        return pd.DataFrame(found, self._names, self._names) if whole else found

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals, in columns 0 and 1."""
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A tidy table of coef, se, z, pvalue, ci_lower, ci_upper and term."""
        df = self._df_of(np.eye(len(self._theta))) if self.use_t else np.inf
        return z_table(self.params, self.bse.to_numpy(), alpha, "coef", df).assign(term=self._terms)

    def _constraint(self, r_matrix: Any, cov_p: Any) -> tuple[Array, Array, Array, Any]:
        """The effects, their null values, a root of their covariance, and their degrees
        of freedom.
        """
        try:
            constraint = patsy.DesignInfo(self._names).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError) as error:
            raise CDEError(
                f"Cannot read the hypothesis: {error}\nThe names are {self._names}."
            ) from error
        root = self._root if cov_p is None else np.linalg.cholesky(cov_p)
        coefs, df = constraint.coefs, np.ravel(self._df_of(constraint.coefs))
        return (
            coefs @ self._theta,
            constraint.constants.ravel(),
            coefs @ root,
            df if np.ptp(df) else df[0],
        )

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one at a time, as in ``"x:y = 0"``."""
        effect, null, root, df = self._constraint(r_matrix, cov_p)
        sd = np.linalg.norm(root, axis=1)
        statistic = (effect - null) / sd
        shared = {"effect": effect, "sd": sd, "df_denom": df}
        if self.use_t if use_t is None else use_t:
            return ContrastResults(t=statistic, **shared)
        return ContrastResults(statistic=statistic, distribution="norm", **shared)

    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses jointly. The statistic is always a scalar."""
        effect, null, root, each = self._constraint(r_matrix, cov_p)
        statistic, df = wald(effect - null, root)
        if df < len(effect):
            warn(f"Only {df} of the {len(effect)} constraints can be tested.", InferenceWarning)
        if self.use_t if use_f is None else use_f:
            return ContrastResults(F=statistic / df, df_denom=np.min(each), df_num=df)
        return chi2_result(statistic, df)

    def f_test(self, r_matrix: Any, cov_p: Any = None) -> ContrastResults:
        """:meth:`wald_test` in its F form."""
        return self.wald_test(r_matrix, cov_p, use_f=True)

    def _test_columns(self, chosen: Array) -> tuple[float, float]:
        return wald(self._theta[chosen], self._root[chosen])

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A joint test for each term. Arguments are those of statsmodels."""
        terms = np.array(self._terms)
        groups = {t: terms == t for t in self._terms if not skip_single or self._terms.count(t) > 1}
        groups |= {part: np.char.find(terms, part) >= 0 for part in combine_terms or ()}
        rows = {name: self._test_columns(chosen) for name, chosen in groups.items()}
        for name, constraint in extra_constraints or ():
            test = self.wald_test(constraint, use_f=False)
            rows[name] = test.statistic, test.df_denom
        table = pd.DataFrame(list(rows.values()), list(rows), ["statistic", "df_constraint"])
        table.insert(1, "pvalue", stats.chi2.sf(table["statistic"], table["df_constraint"]))
        if self.use_t:
            table["statistic"] /= table["df_constraint"]
            each = np.broadcast_to(self._df_of(np.eye(len(terms))), len(terms))
            table["df_denom"] = [each[groups.get(name, slice(None))].min() for name in rows]
            table["pvalue"] = stats.f.sf(table.statistic, table.df_constraint, table.df_denom)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> None:
        """Not offered: a factor has no main effect here."""
        raise UnsupportedError(
            "Compare levels with t_test, or on the response's scale with get_margeff."
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        return self.summary().as_text()
