"""The inhomogeneous Poisson process, on the same likelihood and solvers.

Its density over a region is that of a single group whose "response" is a location. Locations
are numbered, background points first, and the kernel looks their covariates up by number.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._checks import check_choice
from cdewlr._data import intake
from cdewlr._fitting.locations import Locations, ProcessFit, fit_process, read_locations
from cdewlr._formula.design import Design
from cdewlr._formula.parser import caller_scope
from cdewlr._inference.coefficients import CoefficientResults
from cdewlr._reporting import summary
from cdewlr._reporting.rendering import Summary
from cdewlr._runtime.jobs import job
from cdewlr._solvers import dispatch
from cdewlr._storage.saveable import Saveable, loads_kind
from cdewlr._typing import Seed
from cdewlr.exceptions import DataError


class IPPModel:
    """A Poisson process with intensity ``exp(α + θ·h(x))``, from presence and background points.

    Parameters
    ----------
    formula : str
        The right side alone, as in ``"~ elev + slope"``.
    presence : table
        Covariates at the observed points.
    background : table
        Covariates at points that cover the region: a grid, or a uniform sample.
    area : float, str or array-like
        The region's size, shared equally among the background points; or a column or array with
        the area that each one stands for. It sets the intensity's unit.
    missing : {"drop", "raise"}
        A dropped background point takes its share of the area with it.
    eval_env : int, dict or patsy.EvalEnvironment
    """

    endog_names = "intensity"
    _locations: Locations | None

    def __init__(
        self,
        formula: str,
        presence: Any,
        background: Any,
        area: Any = 1.0,
        *,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> None:
        scope = caller_scope(eval_env, 1)
        tables = intake.as_frame(presence), intake.as_frame(background)
        with job(n_jobs=1):
            self._design, self._locations = read_locations(formula, *tables, area, missing, scope)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        presence: Any,
        background: Any,
        area: Any = 1.0,
        *,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> IPPModel:
        """Build a model. Takes the class's arguments."""
        scope = caller_scope(eval_env, 1)
        return cls(formula, presence, background, area, missing=missing, eval_env=scope)

    @classmethod
    def _of(cls, design: Design, locations: Locations | None = None) -> IPPModel:
        model = cls.__new__(cls)
        model._design, model._locations = design, locations
        return model

    @property
    def formula(self) -> str:
        """The formula, as given."""
        return self._design.formula

    @property
    def exog_names(self) -> list[str]:
        """``"Intercept"``, which is α, and then the names of θ."""
        return ["Intercept", *self._design.names]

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
        rng: Seed = None,
        progress: bool = True,
        disp: bool = True,
    ) -> IPPResults:
        """Maximise the likelihood. Arguments are those of :meth:`CDEModel.fit`.

        ``start_params`` leaves out α, which has a closed form.
        """
        places, names = self._locations, self._design.names
        if places is None:
            raise DataError("The points were removed or not saved. Build the model again.")
        options = dispatch.read_options(names, method, variant, W, controls, tol, maxiter, rng)
        with job(1, progress and disp, "Fitting"):
            return IPPResults(self, fit_process(places, method, start_params, options))


class IPPResults(Saveable, CoefficientResults):
    """A fitted Poisson process, made by :meth:`IPPModel.fit`.

    Standard errors take the background points as given.

    Attributes
    ----------
    nobs : float
        The number of presence points.
    aliased : list of str
        Columns dropped because others span them over the background.
    """

    _kind = "Poisson process"
    cov_type = "nonrobust"

    def __init__(self, model: IPPModel, fit: ProcessFit) -> None:
        terms = ["Intercept", *(column.term for column in model._design.columns)]
        super().__init__(model, fit.params, fit.root, terms, fit.convergence)
        self._fit, self.df_model = fit, float(len(fit.params))
        self.nobs, self.aliased = fit.nobs, list(fit.aliased)

    @property
    def llf(self) -> float:
        """The sum of log intensities at the presence points, less the intensity's integral."""
        return self._fit.llf

    @property
    def alpha(self) -> float:
        """The log intensity where h is zero: ``params["Intercept"]``."""
        return float(self._theta[0])

    def predict(self, exog: Any = None, which: str = "intensity") -> pd.Series:
        """Points per unit area, or with ``which="density"`` the same scaled to integrate to 1.

        Without ``exog``, at the background points.
        """
        check_choice("which", which, ("intensity", "density"))
        design, places = self.model._design, self.model._locations
        if exog is not None:
            data = intake.as_frame(exog, design.kinds)
            frame, complete = intake.new_rows(data, design.kinds, design.categorical)
            index, h = data.index, np.full((len(self._theta), len(data)), np.nan)
            h[:, complete] = design.covariate_columns(frame)
        elif places is not None:
            index, h = places.index, places.h[:, : len(places.index)]
        else:
            raise DataError("The background points were removed or not saved. Pass exog.")
        intensity = np.exp(self.alpha + self._theta[1:] @ h[:-1] + h[-1])
        return pd.Series(intensity / (self.nobs if which == "density" else 1), index, name=which)

    def summary(
        self, *, xname: Sequence[str] | None = None, title: str | None = None, alpha: float = 0.05
    ) -> Summary:
        """The fit and its coefficients, as a :class:`Summary`. ``xname`` replaces the names."""
        fit, convergence = self._fit, self._convergence
        left = {"Background points": str(convergence.quadrature_nodes), "Area": f"{fit.area:.6g}"}
        left |= summary.convergence_facts(convergence)
        right = {"Presence points": f"{self.nobs:.0f}"}
        right |= {"Dropped (missing)": str(fit.dropped)} if fit.dropped else {}
        right |= summary.likelihood_facts(self)
        estimates = summary.estimate_table(summary.estimates(self, xname, alpha), alpha)
        tables = [summary.facts_table(left, right), estimates]
        notes = summary.convergence_notes(convergence) + summary.aliased_notes(self.aliased)
        lead = [f"Formula: {self.model.formula}"]
        return Summary(title or "Poisson Process Results", tables, lead, notes)

    def remove_data(self) -> None:
        """Drop the points from these results. The original model keeps its own."""
        self.model = IPPModel._of(self.model._design)

    def _content(self, with_data: bool) -> dict[str, Any]:
        points = self.model._locations if with_data else None
        return {"design": self.model._design, "fit": self._fit, "points": points}


@loads_kind(IPPResults)
def _loaded(design: Design, fit: ProcessFit, points: Locations | None) -> IPPResults:
    return IPPResults(IPPModel._of(design, points), fit)
