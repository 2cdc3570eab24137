"""The paper's other methods, and the places where it cannot be followed to the letter."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import LINE, NORMAL, POSITIVE, fit_exponential, fit_normal
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess3

import cdewlr
from cdewlr.datasets import simulate_model_i, simulate_model_ii
from cdewlr.exceptions import ConvergenceWarning, IntegrationWarning, UnsupportedError

on_the_grid = pytest.mark.filterwarnings("ignore::cdewlr.exceptions.IntegrationWarning")


def test_simulators():
    for simulate, curvature in ((simulate_model_i, 0), (simulate_model_ii, -5)):
        data = simulate(5000, rng=0)
        assert data.equals(simulate(5000, rng=0)) and not data.equals(simulate(5000, rng=1))
        unit = data.y * (1 + 5 * data.x + curvature * data.x**2)
        assert stats.kstest(unit, "expon").pvalue > 0.01


@pytest.mark.parametrize("method", ["wlr", "newton"])
def test_grid_maximises_the_papers_sum_and_warns_of_its_bias(exponential, method):
    x, y = exponential.x.to_numpy(), exponential.y.to_numpy()
    grid = np.linspace(y.min(), y.max(), 100)

    def loss(theta):
        slope = theta[0] + theta[1] * x
        sums = special.logsumexp(np.outer(slope, grid), axis=1, b=np.ptp(y) / 100)
        return np.sum(sums - slope * y)

    direct = optimize.minimize(loss, [-1, -5], method="Nelder-Mead", tol=1e-10)
    with pytest.warns(IntegrationWarning, match="standard errors"):
        results = cdewlr.cde("y ~ y + x:y", exponential, quadrature="grid").fit(method)
    assert results.n_nodes == 100
    assert_allclose([*results.params, results.llf], [*direct.x, -direct.fun], rtol=1e-6)


@on_the_grid
def test_random_nodes_are_seeded_and_consistent(exponential):
    def params(**keywords):
        return cdewlr.cde("y ~ y + x:y", exponential, **keywords).fit("newton").params

    first = params(quadrature="random", n_points=30_000, rng=0)
    assert first.equals(params(quadrature="random", n_points=30_000, rng=0))
    assert not first.equals(params(quadrature="random", n_points=30_000, rng=1))
    assert_allclose(first, params(), rtol=0.1)


@on_the_grid
def test_first_table_is_reproduced():
    models = (
        cdewlr.cde("y ~ y + x:y", simulate_model_i(rng=k), quadrature="grid") for k in range(100)
    )
    means = np.mean([model.fit("newton").params for model in models], axis=0)
    assert (np.abs(means - [-0.96, -4.53]) < 0.4 * np.array([0.12, 0.36])).all()


def test_true_support_is_unbiased_and_covers():
    fits = [fit_exponential(simulate_model_i(500, rng=k)) for k in range(200)]
    z = np.array([(fit.params - [-1, -5]) / fit.bse for fit in fits])
    assert (np.abs(z.mean(axis=0)) < 0.2).all()
    assert 0.92 <= (np.abs(z) < 1.96).mean() <= 0.98


def test_joint_approaches_the_limit_as_one_over_w():
    model = cdewlr.cde("y ~ y + x:y", simulate_model_i(60, rng=0))
    limit = model.fit("newton")
    with pytest.warns(ConvergenceWarning, match="Raise W"):
        gaps = [model.fit("joint", W=W).params - limit.params for W in (3, 30)]
    gaps += [model.fit("joint", W=W).params - limit.params for W in (1e4, 1e5)]
    assert_allclose(gaps[2] / gaps[3], 10, rtol=0.01)
    assert_allclose(gaps[1] * 30, gaps[3] * 1e5, rtol=0.1)
    joint = model.fit("joint")
    assert joint.converged and joint.method == "joint"
    assert_allclose(joint.params, limit.params, rtol=1e-6)
    assert_allclose(joint.fit_history["glm_cov_params"], limit.cov_params(), rtol=1e-5)


def test_lcc_is_seeded_near_the_full_fit_and_ignores_the_origin():
    data = simulate_model_i(5000, rng=0)
    model = cdewlr.cde("y ~ y + x:y", data)
    full, lcc = model.fit("newton"), model.fit("lcc", rng=0)
    assert lcc.converged and lcc.params.equals(model.fit("lcc", rng=0).params)
    assert not lcc.params.equals(model.fit("lcc", rng=1).params)
    assert (np.abs(lcc.params - full.params) < 0.5 * full.bse).all()
    shifted = cdewlr.cde("y ~ y + x:y", data.assign(y=data.y - 10)).fit("lcc", rng=0)
    assert_allclose(shifted.params, lcc.params, rtol=1e-6)


def test_lcc_covariance_includes_its_noise():
    model = cdewlr.cde("y ~ y + x:y", simulate_model_i(400, rng=0), support=POSITIVE)
    fits = [model.fit("lcc", controls=1, rng=k) for k in range(60)]
    exact = [np.diag(np.linalg.inv(-model.hessian(fit.params))) for fit in fits]
    claimed = np.mean([fit.bse**2 for fit in fits], axis=0) - np.mean(exact, axis=0)
    assert_allclose(np.var([fit.params for fit in fits], axis=0), claimed, rtol=0.5)


def test_published_iteration_is_slow_but_arrives(exponential):
    model = cdewlr.cde("y ~ y + x:y", exponential)
    published, centered = model.fit("wlr", variant="published"), model.fit("wlr")
    assert published.converged
    assert published.fit_history["iteration"] > 2 * centered.fit_history["iteration"]
    assert (np.abs(published.params - centered.params) < 0.05 * centered.bse).all()


def test_published_rule_stops_short_far_from_zero(faithful):
    model = cdewlr.cde("waiting ~ waiting + I(waiting**2) + eruptions:waiting", faithful)
    with pytest.warns(ConvergenceWarning, match="published stopping rule"):
        results = model.fit("wlr", variant="published")
    assert not results.converged and results.fit_history["distance"][-1] > 5


@pytest.mark.parametrize("shift", [0, -10])
def test_published_lcc_does_not_settle(exponential, shift):
    model = cdewlr.cde("y ~ y + x:y", exponential.assign(y=exponential.y + shift))
    with pytest.warns(ConvergenceWarning, match="published"):
        results = model.fit("lcc", variant="published", maxiter=15, rng=0)
    assert not results.converged and np.isfinite(results.bse).all()


@pytest.mark.parametrize("method", ["wlr", "newton"])
def test_log_transform_is_log_normal(normal, method):
    data = normal.assign(y=np.exp(normal.y / 2))
    results = cdewlr.cde(NORMAL, data, transform="log").fit(method)
    ols = smf.ols("np.log(y) ~ x", data).fit()
    theirs = stats.lognorm(np.sqrt(ols.ssr / 300), scale=np.exp(ols.fittedvalues))
    ours = results.get_distribution()
    assert_allclose(results.llf, theirs.logpdf(data.y).sum(), rtol=1e-9)
    for name in ("mean", "var", "median"):
        assert_allclose(getattr(ours, name)(), getattr(theirs, name)(), rtol=1e-6)
    assert_allclose(ours.sf(1e4), theirs.sf(1e4), rtol=1e-5)
    assert stats.kstest(theirs.cdf(ours.rvs(rng=0)), "uniform").pvalue > 0.01


@pytest.mark.parametrize("shift, scale", [(0, 1), (5e4, 300), (-3, 1e-5)])
def test_logistic_transform_anywhere(normal, shift, scale):
    y = shift + scale * normal.y.to_numpy()
    results = cdewlr.cde("y ~ np.log(y) + np.log(1 - y)", {"y": y}, transform="logistic").fit()
    u = special.expit((y - y.mean()) / y.std())
    beta = stats.beta(*stats.beta.fit(u, floc=0, fscale=1)[:2])
    assert results.support == LINE
    assert_allclose(results.params + 1, beta.args, rtol=1e-5)
    assert_allclose(results.llf, np.log(beta.pdf(u) * u * (1 - u) / y.std()).sum(), rtol=1e-8)
    ours = results.get_distribution({})
    assert_allclose((ours.ppf(0.9) - y.mean()) / y.std(), special.logit(beta.ppf(0.9)), rtol=1e-5)
    mean = special.digamma(beta.args[0]) - special.digamma(beta.args[1])
    assert_allclose((ours.mean() - y.mean()) / y.std(), mean, atol=1e-6)


@on_the_grid
def test_logistic_transform_on_the_papers_grid(normal):
    transform = cdewlr.Logistic(1, 3)
    grid = cdewlr.cde(NORMAL, normal, transform=transform, quadrature="grid", n_points=2000).fit()
    u = normal.assign(y=special.expit((normal.y - 1) / 3))
    assert_allclose(grid.params, cdewlr.cde(NORMAL, u, support=(0, 1)).fit().params, rtol=1e-3)


def gaussian(params, x, y):
    return -((y - params[0] - params[1] * x["x"]) ** 2) / (2 * params[2] ** 2)


def gaussian_jacobian(params, x, y):
    residual = (y - params[0] - params[1] * x["x"]) / params[2] ** 2
    return np.column_stack([residual, residual * x["x"], residual**2 * params[2]])


@pytest.mark.parametrize("jac", [None, gaussian_jacobian])
def test_function_kernel_is_ols(normal, jac):
    start = {"a": 0, "b": 0, "sigma": 1}
    model = cdewlr.CDEModel.from_function(gaussian, normal, "y", start, jac, support=LINE)
    results, ols = model.fit(), smf.ols("y ~ x", normal).fit()
    sigma = np.sqrt(ols.ssr / 300)
    assert results.converged and list(results.params.index) == list(start)
    assert_allclose(results.params.abs(), [*ols.params, sigma], rtol=1e-6)
    assert_allclose(results.bse, [*(ols.bse * np.sqrt(298 / 300)), sigma / 600**0.5], rtol=1e-5)
    assert_allclose(results.llf, ols.llf, rtol=1e-9)
    new = normal.iloc[:3]
    expected = fit_normal(normal).get_prediction(new, "quantile", q=0.9).summary_frame()
    pd.testing.assert_frame_equal(
        results.get_prediction(new, "quantile", q=0.9).summary_frame(), expected, rtol=1e-5
    )
    assert "sigma" in results.summary().as_text()
    with pytest.raises(UnsupportedError, match="newton"):
        model.fit("wlr")


@pytest.mark.parametrize("start", [[0, 0, 1], [0, 0, 1e5]])
def test_function_kernel_from_a_distant_start(normal, start):
    data = normal.assign(y=1000 + 50 * normal.y, x=100 + 10 * normal.x).iloc[:100]
    results = cdewlr.CDEModel.from_function(gaussian, data, "y", start, support=LINE).fit()
    assert_allclose(results.params[:2], smf.ols("y ~ x", data).fit().params, rtol=1e-6)


@pytest.mark.parametrize("shape, scale", [(0.7, 2), (3, 500)])
def test_function_kernel_is_weibull(shape, scale):
    y = scale * np.random.default_rng(0).weibull(shape, 300)

    def weibull(params, x, y):
        return (params[0] - 1) * np.log(y) - (y / params[1]) ** params[0]

    def loglike(params):
        return stats.weibull_min.logpdf(y, params[0], scale=params[1]).sum()

    model = cdewlr.CDEModel.from_function(weibull, {"y": y}, "y", [1, y.mean()], support=POSITIVE)
    results, theirs = model.fit(), stats.weibull_min.fit(y, floc=0)
    assert_allclose(results.params, theirs[::2], rtol=1e-4)
    assert_allclose(results.llf, loglike(theirs[::2]), rtol=1e-8)
    hessian = approx_hess3(results.params.to_numpy(), loglike)
    assert_allclose(results.bse, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-4)
    assert_allclose(model.hessian(results.params), hessian, rtol=1e-4)
    fitted = stats.weibull_min(results.params.iloc[0], scale=results.params.iloc[1])
    assert_allclose(results.fittedvalues, fitted.mean(), rtol=1e-7)
