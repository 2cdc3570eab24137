"""Models with closed-form answers, shared by the tests."""

import re

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import cdewlr

LINE = (-np.inf, np.inf)
POSITIVE = (0, np.inf)
NORMAL = "y ~ y + I(y**2) + x:y"


def fit_normal(data, formula=NORMAL, **keywords):
    return cdewlr.cde(formula, data, support=LINE, **keywords).fit("newton")


def fit_exponential(data, **keywords):
    return cdewlr.cde("y ~ y + x:y", data, support=POSITIVE).fit(**{"method": "newton", **keywords})


def ols_distribution(data, new, formula="y ~ x"):
    """The normal distributions that maximum likelihood gives to new rows."""
    ols = smf.ols(formula, data).fit()
    return stats.norm(ols.predict(new).to_numpy(), np.sqrt(ols.ssr / ols.nobs))


def natural_parameters(beta, sigma, cov):
    """θ = (y, y², slopes...) and its standard errors, from (β, log σ) and their covariance."""
    theta = np.concatenate([beta[:1], [-0.5], beta[1:]]) / sigma**2
    jacobian = np.column_stack([np.insert(np.eye(len(beta)), 1, 0, axis=0) / sigma**2, -2 * theta])
    return theta, np.sqrt(np.diag(jacobian @ cov @ jacobian.T))


def gamma_glm(data, model_keywords=None, **keywords):
    """The exponential regression with rate linear in x. Its coefficients are -θ."""
    family = sm.families.Gamma(sm.families.links.InversePower())
    model = smf.glm("y ~ x", data, family=family, **(model_keywords or {}))
    return model.fit(start_params=[1, 5], scale=1.0, tol=1e-13, **keywords)


def fact(results, label):
    """What the summary prints beside a label."""
    return re.search(rf"{label}: +(\S+)", results.summary().as_text())[1]
