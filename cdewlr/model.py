"""The model: a formula and its data, ready to fit."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cdewlr._building.reading import ModelOptions
from cdewlr._checking.correction import checked_fit
from cdewlr._checks import check_between, check_choice
from cdewlr._choosing import specify
from cdewlr._covariance import covariance, sandwich
from cdewlr._data.roles import Roles, read_roles
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample, read_table
from cdewlr._fitting import evaluation
from cdewlr._fitting.estimation import FitOptions
from cdewlr._fitting.maximum import Vector, read_vector
from cdewlr._formula.parser import caller_scope
from cdewlr._models.fit import Fit
from cdewlr._models.specification import Specification
from cdewlr._runtime.jobs import job
from cdewlr._runtime.partitions import Local
from cdewlr._solvers.dispatch import read_options
from cdewlr._storage.saveable import loads_kind
from cdewlr._typing import Array, Seed
from cdewlr.exceptions import CDEError, DataError, NormalizationError, UnsupportedError
from cdewlr.results import CDEResults


class StackedData(NamedTuple):
    """The stacked GLM, made by :meth:`CDEModel.stacked`. Each group's case comes first."""

    z: Array
    """1 for an observed response, 0 for a node."""
    design: pd.DataFrame
    """The kernel's columns."""
    weights: Array
    """1 for a case and W for a control, times the row's own weight."""
    offset: Array
    """The group's intercept, the node's log weight and any ``offset()`` term."""
    group: Array
    """The number of the training row."""


def _model_options(**keywords: Any) -> ModelOptions:
    roles = {f.name: keywords.pop(f.name, None) for f in dataclasses.fields(Roles)}
    return ModelOptions(*read_roles(**roles), **keywords)


class CDEModel:
    r"""A conditional density :math:`f(y \mid x) \propto \exp(\theta \cdot h(x, y))`.

    Parameters
    ----------
    formula : str
        A Patsy formula. With the response on both sides, its terms are h. Otherwise they are the
        location of a regression, T(y) = location + scale · z. ``y ~ .`` chooses a model, and
        ``y ~ trees(.)`` boosts one.
    data : table
        A pandas, Polars, Arrow or Dask table, or a dict of arrays. It is never changed.
    subset : array-like, optional
        A row mask or index labels.
    support : str, tuple or Discrete
        ``"range"`` is the observed range, and ``"open"`` the widest interval that suits the
        kernel. ``"auto"`` is the former, or the latter with a regression, ``s(y)``, a transform,
        censoring or truncation. Also ``(lower, upper)``, ``"counts"`` or :class:`Discrete`.
    quadrature : {"auto", "grid", "random"}
        Self-checking Gauss rules, or the paper's equal weights on ``n_points`` points.
    n_points : int, optional
        100 by default for the paper's rules. With ``"auto"``, the fewest nodes to use.
    rng : int or Generator, optional
        Seeds ``quadrature="random"``, and the folds of ``trees()``.
    transform : {"identity", "log", "logit", "logistic", "spline"} or Logistic, optional
        The response's name in the formula then stands for its transformed value. The support
        and all results stay on the original scale. A regression with a learned shape chooses one.
        ``"spline"`` learns it, in a regression with a named shape.
    scale : str
        The right side for a regression's log scale: ``"1"`` for a constant, or ``"auto"`` for
        shrunk effects of the location's covariates.
    shape : str
        The density of a regression's z: ``"auto"`` to learn it, ``"normal"``, ``"logistic"``,
        ``"gumbel"``, ``"t"``, or a kernel such as ``"s(y)"``. With a link, the family:
        ``"auto"``, ``"poisson"``, ``"negative_binomial"``, ``"gamma"`` or ``"normal"``.
    atoms : list of float, optional
        Values that have probability, beside a density elsewhere: ``[0]`` for spending or rainfall.
    link : {"log", "logit", "identity"}, optional
        Model the mean, as a GLM does: the formula's terms add up to this function of it.
    exposure : str or array-like, optional
        A positive number for each row, to which its mean is proportional. Implies ``link="log"``.
    freq_weights, sampling_weights : str or array-like, optional
        Counts of identical rows, or relative weights, which imply a sandwich covariance.
    event : str or array-like, optional
        1 where the response was observed, 0 where it is known only to exceed its value.
    censored : pair, optional
        Columns (lower, upper) between which the response lies: equal if it is known exactly,
        infinite for an open end.
    truncated : pair, optional
        Numbers or columns (lower, upper) outside which a row would not have been observed.
    missing : {"drop", "indicate", "raise"}
        With ``"indicate"``, a regression fills and flags a covariate's gaps, and keeps the rows.
    eval_env : int, dict or patsy.EvalEnvironment
        Where to find the formula's functions and variables; by default, in the caller.

    Examples
    --------
    >>> data = cdewlr.datasets.simulate_model_i(1000, rng=0)
    >>> results = cdewlr.cde("y ~ y + x:y", data, support=(0, np.inf)).fit()
    >>> results.params.round(1).to_dict()
    {'y': -1.0, 'x:y': -5.0}
    """

    _spec: Specification
    _sample: Sample | None
    _deferred: specify.Deferred | None = None

    def __init__(
        self,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        support: Any = "auto",
        quadrature: str = "auto",
        n_points: int | None = None,
        rng: Seed = None,
        transform: Any = None,
        scale: str = "auto",
        shape: str = "auto",
        atoms: Any = None,
        link: str | None = None,
        exposure: Any = None,
        freq_weights: Any = None,
        sampling_weights: Any = None,
        event: Any = None,
        censored: Any = None,
        truncated: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> None:
        roles, arrays = read_roles(
            freq_weights=freq_weights,
            sampling_weights=sampling_weights,
            event=event,
            censored=censored,
            truncated=truncated,
            exposure=exposure,
        )
        options = ModelOptions(
            roles,
            arrays,
            support,
            quadrature,
            n_points,
            rng,
            transform,
            subset,
            missing,
            scale,
            shape,
            atoms,
            link,
        )
        scope = caller_scope(eval_env, 1)
        with job(n_jobs=1):
            given = formula, read_table(data), scope, options
            self._deferred = specify.deferred(*given)
            if self._deferred is None:
                self._spec, self._sample = specify.from_formula(*given)

    def __getattr__(self, name: str) -> Any:
        """Trees are grown at their first use, since ``fit`` has their clusters and threads."""
        if name not in ("_spec", "_sample") or self._deferred is None:
            return object.__getattribute__(self, name)
        with job(progress=True, label="Growing trees"):
            self._spec, self._sample = self._deferred(None)
        return getattr(self, name)

    def _grown(self, cov_kwds: Any, n_jobs: int | None, progress: bool) -> CDEModel:
        """The model with any trees grown, on folds that keep the covariance's clusters whole."""
        clusters = cov_kwds.get("groups") if isinstance(cov_kwds, Mapping) else None
        if self._deferred is None:
            return self
        with job(n_jobs, progress, "Growing trees"):
            if clusters is not None:
                return self._of(*self._deferred(clusters))
            self._rows()
        return self

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, subset: Any = None, *, eval_env: Any = 0, **keywords: Any
    ) -> CDEModel:
        """Build a model. Takes the class's arguments, and is also ``cdewlr.cde``."""
        return cls(formula, data, subset, eval_env=caller_scope(eval_env, 1), **keywords)

    @classmethod
    def from_function(
        cls,
        g: Callable[..., Any],
        data: Any,
        response: str,
        start_params: Any,
        jac: Callable[..., Any] | None = None,
        *,
        covariates: Sequence[str] | None = None,
        param_names: Sequence[str] | None = None,
        **keywords: Any,
    ) -> CDEModel:
        """Build a model whose log density, up to a constant, is any function of its parameters.

        Parameters
        ----------
        g : callable
            ``g(params, x, y)``, where ``x`` is a DataFrame of covariates and ``y`` an array
            with one value for each of its rows. Returns an array like ``y``.
        data : table
        response : str
        start_params : sequence, dict or Series
            A dict's or Series' keys name the parameters.
        jac : callable, optional
            Like ``g``, returning its derivatives, one column a parameter. By default they are
            found by central differences.
        covariates : sequence of str, optional
            The columns of ``x``; by default all that have no other role.
        param_names : sequence of str, optional
        **keywords
            As for the class, other than ``link``, ``exposure`` and ``eval_env``.
        """
        if keywords.get("link") is not None or keywords.get("exposure") is not None:
            raise UnsupportedError("link= and exposure= need a regression formula.")
        start = pd.Series(start_params, dtype=float)
        named = isinstance(start_params, Mapping | pd.Series)
        names = param_names or (start.index if named else [f"theta{k}" for k in start.index])
        if not len(start) or len(set(names)) != len(start) or not np.isfinite(start).all():
            raise CDEError("start_params must be finite numbers, with one distinct name each.")
        start.index = pd.Index([str(name) for name in names])
        with job(n_jobs=1):
            built = specify.from_function(
                g, jac, read_table(data), response, covariates, start, _model_options(**keywords)
            )
        return cls._of(*built)

    @classmethod
    def _of(cls, built: Specification, sample: Sample | None) -> CDEModel:
        model = cls.__new__(cls)
        model._spec, model._sample = built, sample
        return model

    def _without_rows(self) -> CDEModel:
        return self._of(dataclasses.replace(self._spec, fallback=None), None)

    def _rows(self) -> Sample:
        if self._sample is None:
            raise DataError(
                "This needs the training rows, which were removed. Pass new data, or refit."
            )
        return self._sample

    def __repr__(self) -> str:
        return f"<CDEModel: {self.formula}, n={self.nobs:.0f}, on {self._spec.support}>"

    @property
    def formula(self) -> str:
        """The formula, as given."""
        return self._spec.formula

    @property
    def endog_names(self) -> str:
        """The response's name."""
        return self._spec.design.response.name

    @property
    def exog_names(self) -> list[str]:
        """The kernel's column names, which are the parameters'."""
        return self._spec.design.names

    @property
    def endog(self) -> Array:
        """A copy of the responses. A row that is ``censored`` has a value within its bounds.

        A rating has its score, which counts the levels from 0.
        """
        return self._rows().whole("endog").y.copy()

    @property
    def nobs(self) -> float:
        """The number of rows, or the sum of their frequency weights."""
        return self._spec.sample_summary.nobs

    @property
    def support(self) -> Any:
        """The support in use, in a form that ``support=`` accepts."""
        return self._spec.support.argument()

    @property
    def data(self) -> SimpleNamespace:
        """Names, where statsmodels' tools look for them."""
        return SimpleNamespace(
            param_names=self.exog_names, xnames=self.exog_names, ynames=self.endog_names
        )

    def _derivative(self, params: Vector, order: int) -> Any:
        with job():
            return evaluation.derivative(self._spec, self._rows(), params, order)

    def loglike(self, params: Vector) -> float:
        """The log-likelihood; minus infinity where the density cannot be normalised."""
        try:
            return self._derivative(params, 0)
        except NormalizationError:
            return -np.inf

    def score(self, params: Vector) -> Array:
        """The gradient of :meth:`loglike`."""
        return self._derivative(params, 1)

    def hessian(self, params: Vector) -> Array:
        """The Hessian of :meth:`loglike`: for exact responses, minus the sum of Cov(h)."""
        return self._derivative(params, 2)

    def loglikeobs(self, params: Vector) -> Array:
        """Each row's weighted share of :meth:`loglike`."""
        with job():
            return evaluation.by_row(self._spec, self._rows(), params)[:, 0]

    def score_obs(self, params: Vector) -> Array:
        """Each row's weighted share of :meth:`score`."""
        with job():
            return evaluation.by_row(self._spec, self._rows(), params)[:, 1:]

    def stacked(
        self, params: Vector | None = None, *, W: float = 1e6, variant: str = "centered"
    ) -> StackedData:
        """The weighted logistic regression for one round of ``method="wlr"``.

        Parameters
        ----------
        params : array-like, optional
            The θ at which the offsets are computed; by default the cold start. At the estimate,
            the GLM returns the estimate, to within O(1/W).
        W : float
            The controls' weight.
        variant : {"centered", "published"}
            Whether each group's mean h is subtracted from its rows. Only then are the GLM's own
            standard errors right.
        """
        check_choice("variant", variant, ("centered", "published"))
        check_between("W", W, 0, np.inf)
        with job():
            table = evaluation.stacked_table(
                self._spec, self._rows(), params, W, variant == "centered"
            )
        design = pd.DataFrame(table.design, columns=self.exog_names)
        return StackedData(table.z, design, table.weights, table.offset, table.group)

    def fit(
        self,
        method: str = "auto",
        *,
        variant: str = "centered",
        W: float = 1e8,
        controls: int = 10,
        start_params: Any = None,
        tol: float = 1e-6,
        maxiter: int | None = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        smoothing: Any = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
        disp: bool = True,
    ) -> CDEResults:
        """Maximise the likelihood. The model is not changed.

        A fit that was partly left to the defaults is checked against its rows. If it fails, the
        results may be those of a corrected model, which is their ``model``.

        Parameters
        ----------
        method : {"auto", "newton", "wlr", "lcc", "joint"}
            ``"auto"`` is ``"wlr"`` while its table is small, and otherwise ``"newton"``.
        variant : {"centered", "published"}
            ``"published"`` runs ``"wlr"`` or ``"lcc"`` as the paper prints it.
        W : float
            The controls' weight in the logistic regression.
        controls : int
            For ``"lcc"``, the controls drawn for each case.
        start_params : array-like or dict, optional
        tol : float
            Stop within this many standard errors of the maximum. For the published variant it
            is the paper's bound on the squared change in θ.
        maxiter : int, optional
        cov_type : {"nonrobust", "HC0", "HC1", "cluster", "HAC", "bootstrap"}, optional
            By default ``"nonrobust"``, or ``"HC0"`` for a link whose family is learned.
        cov_kwds : dict, optional
            ``groups`` (one or two ways), ``use_correction`` and ``df_correction`` for clusters;
            ``maxlags``, ``kernel`` and ``use_correction`` for HAC; ``n_boot`` and ``groups``
            for the bootstrap.
        use_t : bool, optional
            Use Student's t for tests and intervals, in place of the normal distribution. That is
            the default with random effects, where the degrees of freedom are Satterthwaite's.
        smoothing : float or mapping, optional
            Fixes smoothing parameters: all of them, or some by term or by the names in
            :attr:`CDEResults.smoothing`. The others maximise the marginal likelihood.
        rng : int or Generator, optional
            Seeds ``"lcc"`` and the bootstrap.
        n_jobs : int, optional
            Threads: by default up to 8, and -1 for every core. Results do not depend on it.
        progress, disp : bool
            Unless either is false, show a progress bar once the work has taken two seconds.
        """
        model = self._grown(cov_kwds, n_jobs, progress and disp)
        options = read_options(model.exog_names, method, variant, W, controls, tol, maxiter, rng)
        fitting = FitOptions(method, options, start_params, smoothing)
        if cov_type is None:
            cov_type = "HC0" if sandwich.is_robust(model._spec) else "nonrobust"
        return model._fit(fitting, cov_type, cov_kwds, use_t, n_jobs, progress and disp)

    def fit_regularized(
        self,
        alpha: Any = 0.0,
        L1_wt: float = 1.0,
        *,
        start_params: Any = None,
        tol: float = 1e-6,
        maxiter: int | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
        disp: bool = True,
    ) -> CDEResults:
        """Minimise ``-llf / nobs + alpha * ((1 - L1_wt) * θ**2 / 2 + L1_wt * abs(θ))``.

        Parameters
        ----------
        alpha : float, array-like or dict
            One weight, one for each coefficient, or weights by name (0 for the rest). As in
            statsmodels the penalty is on θ as it stands, so standardise the variables.
        L1_wt : float
            1 for the lasso, 0 for ridge.
        start_params, tol, maxiter, cov_type, cov_kwds, rng, n_jobs, progress, disp
            As for :meth:`fit`.
        """
        model = self._grown(cov_kwds, n_jobs, progress and disp)
        names = model.exog_names
        weights = read_vector(
            "alpha", [alpha] * len(names) if np.isscalar(alpha) else alpha, names, 0.0
        )
        if (weights < 0).any() or not 0 <= L1_wt <= 1:
            raise CDEError("alpha must not be negative, and L1_wt must be from 0 to 1.")
        options = read_options(names, "newton", "centered", 1.0, 1, tol, maxiter, rng)
        shrinkage = (model.nobs * (1 - L1_wt) * weights, model.nobs * L1_wt * weights)
        fitting = FitOptions("newton", options, start_params, None, shrinkage)
        return model._fit(fitting, cov_type, cov_kwds, False, n_jobs, progress and disp)

    def _fit(
        self,
        options: FitOptions,
        cov_type: str,
        cov_kwds: Mapping[str, Any] | None,
        use_t: bool | None,
        n_jobs: int | None,
        progress: bool,
    ) -> CDEResults:
        with job(n_jobs, progress, "Fitting"):
            sample = self._rows()
            request = sandwich.read_request(cov_type, cov_kwds, sample)
            fit, posterior = checked_fit(self._spec, sample, options, request[1])
            found = covariance.requested(*request, fit, posterior, sample, options.solver.rng)
        use_t = fit.components is not None if use_t is None else bool(use_t)
        found = dataclasses.replace(found, use_t=use_t)
        model = self._of(fit.spec, sample) if fit.corrected else self
        return CDEResults(model, dataclasses.replace(fit, covariance=found))


@loads_kind(CDEResults)
def _loaded(
    fit: Fit,
    rows: Rows | None,
    llnull: float | None,
    importance: pd.Series | None = None,
    effects: pd.DataFrame | None = None,
) -> CDEResults:
    """Saved results, with a model rebuilt round the rows if the file has them."""
    sample_summary, sample = fit.spec.sample_summary, None
    if rows is not None:
        counts = (sample_summary.n_rows, sample_summary.nobs, sample_summary.dropped)
        sample = Sample(Local.of([rows]), sample_summary.roles, fit.spec.design.kinds, *counts)
    results = CDEResults(CDEModel._of(fit.spec, sample), fit)
    if llnull is not None:
        results.__dict__["llnull"] = llnull
    results._importance, results._effects = importance, effects
    return results


cde = CDEModel.from_formula
