"""The inhomogeneous Poisson process, on the same likelihood and solvers.

Its density over a region is that of a single group whose "response" is a location. Locations
are numbered, background points first, and the kernel looks their covariates up by number.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cdewlr._checks import check_choice
from cdewlr._formula import intake
from cdewlr._formula.design import Design
from cdewlr._formula.locations import Locations, read_locations
from cdewlr._formula.parser import caller_scope
from cdewlr._inference import estimation
from cdewlr._inference.coefficients import CoefficientResults
from cdewlr._inference.fit import Course
from cdewlr._numerics.runtime import job
from cdewlr._reporting import summary
from cdewlr._reporting.saving import Saveable
from cdewlr._reporting.tables import Summary
from cdewlr._solvers import dispatch
from cdewlr._typing import Array, Seed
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
        with job(n_jobs=1):
            self._design, self._locations = read_locations(
                formula, presence, background, area, missing, scope
            )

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
        return cls(
            formula, presence, background, area, missing=missing, eval_env=caller_scope(eval_env, 1)
        )

    @classmethod
    def _of(cls, design: Design) -> IPPModel:
        model = cls.__new__(cls)
        model._design, model._locations = design, None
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
    ) -> IPPResults:
        """Maximise the likelihood. Arguments are those of :meth:`CDEModel.fit`.

        ``start_params`` leaves out α, which has a closed form.
        """
        places, names = self._locations, self._design.names
        if places is None:
            raise DataError("The points were removed or not saved. Build the model again.")
        options = dispatch.read_options(names, method, variant, W, controls, tol, maxiter, rng)
        options = dataclasses.replace(options, one_group=True)
        start = places.coordinates.flat
        if start_params is not None:
            start = estimation.read_vector("start_params", start_params, names)
        with job(1, progress, "Fitting"):
            solution = dispatch.solve(
                method, places.likelihood(), places.coordinates.from_theta(start), options
            )
            root = estimation.with_noise(estimation.information_root(solution, options), solution)
        theta, root = solution.likelihood.theta(solution.phi), places.coordinates.scale @ root
        background = places.h[:, : len(places.log_area)]
        logs = theta @ background[:-1] + background[-1] + places.log_area
        n = places.h.shape[1] - len(places.log_area)
        # α = log n - log Σ area · exp(θ·h), and the count n is independent of the locations.
        alpha, mean = np.log(n) - special.logsumexp(logs), background[:-1] @ special.softmax(logs)
        root = np.block([[n**-0.5, -mean @ root], [np.zeros((len(theta), 1)), root]])
        facts = {
            "nobs": float(n),
            "llf": float(solution.at.llf + n * np.log(n) - n),
            "area": float(np.exp(places.log_area).sum()),
            "dropped": places.dropped,
            "aliased": places.aliased,
        }
        return IPPResults(
            self, np.append(alpha, theta), root, estimation.course(solution, options, 0.0), facts
        )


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

    def __init__(
        self, model: IPPModel, params: Array, root: Array, course: Course, facts: dict[str, Any]
    ) -> None:
        super().__init__(
            model, params, root, ["Intercept", *(c.term for c in model._design.columns)], course
        )
        self._facts, self.df_model = facts, float(len(params))
        self.nobs, self.aliased = facts["nobs"], list(facts["aliased"])

    @property
    def llf(self) -> float:
        """The sum of log intensities at the presence points, less the intensity's integral."""
        return self._facts["llf"]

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
            frame, complete = intake.new_rows(data, design.kinds)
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
        facts, course = self._facts, self._course
        left = {"Background points": str(course.quadrature_nodes), "Area": f"{facts['area']:.6g}"}
        right = {"Presence points": f"{self.nobs:.0f}"}
        right |= {"Dropped (missing)": str(facts["dropped"])} if facts["dropped"] else {}
        tables = [
            summary.facts_table(
                left | summary.course_facts(course), right | summary.likelihood_facts(self)
            ),
            summary.estimate_table(summary.estimates(self, xname, alpha), alpha),
        ]
        notes = summary.course_notes(course) + summary.aliased_notes(self.aliased)
        return Summary(
            title or "Poisson Process Results", tables, [f"Formula: {self.model.formula}"], notes
        )

    def remove_data(self) -> None:
        """Drop the points from these results. The original model keeps its own."""
        self.model = IPPModel._of(self.model._design)

    def _content(self, with_data: bool) -> dict[str, Any]:
        parts = {
            "params": self._theta,
            "root": self._root,
            "course": self._course,
            "facts": self._facts,
        }
        places = self.model._locations
        return {
            "design": self.model._design,
            "points": vars(places) if with_data and places else None,
            **parts,
        }

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> IPPResults:
        model, points = IPPModel._of(content.pop("design")), content.pop("points")
        model._locations = None if points is None else Locations(**points)
        return cls(model, **content)
