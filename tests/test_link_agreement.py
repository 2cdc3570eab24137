"""A link for the mean, against statsmodels, R, SciPy and closed forms."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import cdewlr

HERE = Path(__file__).parent
LINKS = {"log": sm.families.links.Log, "identity": sm.families.links.Identity}
LINKS |= {"logit": sm.families.links.Logit}
NEW = pd.DataFrame({"x": [0.1, 0.9], "g": ["a", "b"], "t": [0.3, 5.0]})
# Each kind of response, with the keywords that suit it.
KINDS = {
    "counts": {"link": "log", "support": "counts"},
    "under": {"link": "log", "support": "counts", "atoms": [0]},
    "amount": {"link": "log"},
    "paid": {"link": "log", "atoms": [0]},
    "yes": {"link": "logit"},
    "share": {"link": "logit"},
    "ends": {"link": "logit", "atoms": [0, 1]},
    "score": {"link": "logit", "support": cdewlr.Discrete(range(6))},
    "real": {"link": "identity"},
}


def simulated(seed=0, n=300):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.random(n), "g": rng.choice(["a", "b", "c"], n)})
    data["t"] = 10 ** rng.uniform(-0.7, 0.7, n)
    eta = 0.8 * data.x - 0.4 * (data.g == "b")
    mean, p = data.t * np.exp(0.5 + eta), special.expit(eta)
    share = rng.beta(5 * p, 5 * (1 - p))
    return data.assign(
        counts=rng.poisson(mean * rng.gamma(2, 0.5, n)),
        under=rng.binomial(np.ceil(2 * mean).astype(int), 0.5),
        amount=mean * rng.lognormal(0, 0.6, n),
        paid=rng.gamma(2 * rng.poisson(mean / 2), 50),
        yes=1 * (rng.random(n) < p),
        share=share,
        ends=np.clip(2 * share - 0.6, 0, 1),
        score=rng.binomial(5, share),
        real=3 + eta + rng.gamma(2, 0.3, n),
    )


DATA = simulated()


def fit(formula, data=DATA, **keywords):
    return cdewlr.cde(formula, data, **keywords).fit(n_jobs=1, progress=False)


@pytest.mark.parametrize(
    "y, shape, family, link",
    [
        ("counts", "poisson", sm.families.Poisson, "log"),
        ("counts", "poisson", sm.families.Poisson, "identity"),
        ("amount", "gamma", sm.families.Gamma, "log"),
        ("amount", "gamma", sm.families.Gamma, "identity"),
        ("real", "normal", sm.families.Gaussian, "log"),
        ("real", "normal", sm.families.Gaussian, "identity"),
        ("yes", "auto", sm.families.Binomial, "logit"),
        ("yes", "auto", sm.families.Binomial, "log"),
        ("yes", "auto", sm.families.Binomial, "identity"),
    ],
)
def test_named_families_are_statsmodels_glms(y, shape, family, link):
    t = DATA.t if link == "log" and y in ("counts", "amount") else None
    ours = fit(f"{y} ~ x + g", shape=shape, link=link, exposure=t)
    glm = smf.glm(f"{y} ~ x + g", DATA, family=family(LINKS[link]()), exposure=t)
    theirs = glm.fit(tol=1e-13, maxiter=500)
    assert_allclose(ours.params[theirs.params.index], theirs.params, atol=1e-6)
    scale = 1.0  # statsmodels takes it from Pearson's residuals, and not from the likelihood
    if shape in ("gamma", "normal"):
        loss = lambda s: -glm.loglike(theirs.params, np.exp(s))  # noqa: E731
        scale = np.exp(optimize.minimize_scalar(loss, (-2, 0), tol=1e-12).x)
    assert ours.llf == pytest.approx(glm.loglike(theirs.params, scale), abs=1e-6)
    se = np.sqrt(np.diag(np.linalg.inv(-glm.hessian(theirs.params, scale, observed=True))))
    assert_allclose(ours.bse[theirs.params.index], se, rtol=1e-5)


@pytest.mark.parametrize("kind", ["nonrobust", "HC0"])
def test_the_negative_binomial_is_statsmodels(kind):
    model = cdewlr.cde("counts ~ x + g", DATA, shape="negative_binomial", exposure="t")
    ours, other = model.fit(cov_type=kind), smf.negativebinomial
    theirs = other("counts ~ x + g", DATA, exposure=DATA.t)
    theirs = theirs.fit(theirs.fit(disp=0).params, "newton", cov_type=kind, disp=0)
    alpha = np.exp(ours.params["shape[log(alpha)]"])
    assert_allclose([*ours.params[:4], alpha, ours.llf], [*theirs.params, theirs.llf], atol=1e-6)
    assert_allclose(ours.bse * [1, 1, 1, 1, alpha], theirs.bse, rtol=1e-5)
    assert_allclose(ours.predict(NEW), theirs.predict(NEW, exposure=NEW.t), rtol=1e-6)


@pytest.mark.parametrize(
    "name, formula, shape",
    [
        ("quine", "Days ~ Eth + Sex + Age + Lrn", "negative_binomial"),
        ("houses", "price ~ np.log(lotsize) + bedrooms", "gamma"),
    ],
)
def test_glm_nb_and_gamma_shape_in_r(name, formula, shape):
    ours = fit(formula, pd.read_csv(HERE.parent / "data" / f"{name}.csv"), shape=shape)
    theirs = pd.read_csv(HERE / "reference" / "means.csv").query("model == @name")
    assert_allclose([*ours.params, ours.llf], theirs.value, atol=1e-6)


@pytest.mark.parametrize("level", [1, 1e4])
def test_a_negative_binomial_with_no_excess_variance_is_the_poisson(level):
    rng = np.random.default_rng(0)
    data = DATA.assign(y=rng.binomial(np.ceil(4 * level * np.exp(DATA.x)).astype(int), 0.5))
    ours, poisson = (fit("y ~ x", data, shape=shape) for shape in ("negative_binomial", "poisson"))
    assert ours.converged and ours.llf == pytest.approx(poisson.llf, abs=1e-3)
    assert_allclose([ours.params[:2], ours.bse[:2]], [poisson.params, poisson.bse], rtol=1e-5)


def test_named_families_predict_as_scipy_does():
    counts = fit("counts ~ x", shape="negative_binomial", exposure="t")
    amount = fit("amount ~ x", shape="gamma", exposure="t")
    new = NEW.assign(t=[1e-2, 1e4])
    r, k = np.exp(-counts.params.iloc[2]), np.exp(amount.params.iloc[2])
    means = [new.t * np.exp(p.iloc[0] + p.iloc[1] * new.x) for p in (counts.params, amount.params)]
    laws = stats.nbinom(r, r / (r + means[0])), stats.gamma(k, scale=means[1] / k)
    for results, law in zip((counts, amount), laws, strict=True):
        assert_allclose(results.predict(new, "quantile", q=0.99), law.ppf(0.99), rtol=1e-7)
        assert_allclose(results.predict(new, "cdf", y=3), law.cdf(3), rtol=1e-7)
        assert_allclose(results.predict(new, "var"), law.var(), rtol=1e-7)


@pytest.mark.parametrize("y", KINDS)
@settings(max_examples=2)
@given(seed=st.integers(0, 10_000))
def test_one_factor_gives_the_groups_own_means(y, seed):
    data = simulated(seed, 150)
    results = fit(f"{y} ~ g", data, **KINDS[y])
    assert_allclose(results.predict(), data.groupby("g")[y].transform("mean"), rtol=1e-6)


@pytest.mark.parametrize(
    "y, keywords",
    [
        ("counts", {"shape": "negative_binomial", "atoms": [0]}),
        ("counts", {"shape": "poisson", "link": "identity"}),
        ("paid", {"shape": "gamma", "atoms": [0]}),
        ("paid", {"shape": "normal", "link": "log", "atoms": [0]}),
        ("share", {"shape": "normal", "link": "logit"}),
        ("share", {"shape": "gamma", "link": "logit"}),
    ],
)
def test_so_it_does_for_a_named_family(y, keywords):
    results = fit(f"{y} ~ g", **keywords)
    assert_allclose(results.predict(), DATA.groupby("g")[y].transform("mean"), rtol=1e-6)


@pytest.mark.parametrize("y", KINDS)
def test_the_fitted_density_has_mass_one_and_the_links_mean(y):
    exposure = "t" if KINDS[y]["link"] == "log" else None
    results = fit(f"{y} ~ x", exposure=exposure, **KINDS[y])
    eta = results.params["Intercept"] + results.params["x"] * NEW.x
    top = 5 if y == "score" else 1
    mean = {"log": NEW.t * np.exp(eta), "logit": top * special.expit(eta), "identity": eta}
    mean = mean[KINDS[y]["link"]]
    assert_allclose(results.predict(NEW), mean, rtol=1e-12)
    law = results.get_distribution(NEW)
    if discrete := y in ("counts", "under", "yes", "score"):
        points = np.arange(top + 1.0 if exposure is None else 2000)[:, None]
    else:
        points = np.array(KINDS[y].get("atoms", []), dtype=float)[:, None]
    found = np.zeros((2, 2))
    if len(points):
        found += [(law.pdf(points) * points**power).sum(axis=0) for power in (0, 1)]
    if not discrete:
        u = np.linspace(-30, 30 if y != "real" else 40, 14_001)[:, None]
        share = special.expit(u)
        grids = {"log": (np.exp(u),) * 2, "logit": (share, share * (1 - share)), "identity": (u, 1)}
        at, slope = grids[KINDS[y]["link"]]
        found += [integrate.trapezoid(law.pdf(at) * slope * at**p, u, axis=0) for p in (0, 1)]
    assert_allclose(found, [[1, 1], mean], rtol=1e-5)
    assert results.predict(DATA, "logpdf").sum() == pytest.approx(results.llf, abs=1e-4)


WINDOWS = {"event": "seen", "truncated": (1, None)}


@pytest.mark.parametrize(
    "y, more",
    [(y, {}) for y in ("counts", "under", "paid", "ends", "score", "real")]
    + [("counts", WINDOWS), ("amount", WINDOWS), ("paid", {"event": "seen"})]
    + [("counts", {"shape": "negative_binomial"})],
)
def test_the_derivatives_are_those_of_the_likelihood(y, more):
    limit = np.ceil(DATA[y].quantile(0.85)) if "event" in more else np.inf
    data = DATA.assign(seen=DATA[y] <= limit, **{y: DATA[y].clip(upper=limit)})
    model = cdewlr.cde(
        f"{y} ~ x", data[data[y] >= 1] if more is WINDOWS else data, **KINDS[y], **more
    )
    results = model.fit(cov_type="nonrobust")
    noise = np.random.default_rng(0).normal(size=(2, len(results.params))) * results.bse.to_numpy()
    at, step = results.params.to_numpy() + 0.5 * noise[0], 3e-3 * noise[1]
    slope = (model.loglike(at + step) - model.loglike(at - step)) / 2
    assert slope == pytest.approx(model.score(at) @ step, rel=1e-3)
    bend = (model.score(at + step) - model.score(at - step)) / 2
    assert_allclose((bend - model.hessian(at) @ step) * results.bse, 0, atol=1e-5)


def test_truncated_and_censored_counts():
    data = DATA.query("counts > 0").assign(seen=lambda d: d.counts <= 8)
    data["counts"] = data.counts.clip(upper=8)
    ours = fit("counts ~ x", data, shape="negative_binomial", exposure="t", **WINDOWS)

    def loss(params):
        r, mean = np.exp(-params[2]), data.t * np.exp(params[0] + params[1] * data.x)
        law = stats.nbinom(r, r / (r + mean))
        return -np.sum(np.where(data.seen, law.logpmf(data.counts), law.logsf(8)) - law.logsf(0))

    best = optimize.minimize(loss, [0.5, 0.5, 0])
    assert_allclose([*ours.params, ours.llf], [*best.x, -best.fun], atol=1e-4)


def test_a_gamma_with_an_atom_has_its_closed_form():
    """The odds of a positive amount are a power of its scale s, and the mean is p k s."""
    results = fit("paid ~ x", shape="gamma", atoms=[0], exposure="t")
    k, new = np.exp(results.params["shape[log(k)]"]), NEW.assign(t=[0.01, 30])
    p = results.predict(new, "sf", y=0)
    scale = results.predict(new) / p / k
    assert np.ptp(special.logit(p) - k * np.log(scale)) < 1e-6
    assert_allclose(results.predict(new, "sf", y=99), p * stats.gamma.sf(99, k, 0, scale), 1e-6)


@pytest.mark.parametrize("y, which", [("paid", "sf"), ("counts", "cdf"), ("amount", "pdf")])
def test_standard_errors_are_the_delta_methods(y, which):
    results = fit(f"{y} ~ x + g", exposure="t", **KINDS[y])
    slopes = []
    for step in 1e-3 * results._fit.root.T:
        both = []
        for params in (results.params + step, results.params - step):
            moved = dataclasses.replace(results._fit, params=params.to_numpy())
            both.append(cdewlr.CDEResults(results.model, moved).predict(NEW, which, y=2))
        slopes.append((both[0] - both[1]) / 2e-3)
    se = results.get_prediction(NEW, which, y=2).se
    assert_allclose(se, np.linalg.norm(slopes, axis=0), rtol=1e-4)


def test_a_normal_familys_random_effect_is_found_by_reml():
    data = pd.read_csv(HERE.parent / "data" / "sleepstudy.csv")
    ours = fit("Reaction ~ Days + s(C(Subject))", data, link="identity", shape="normal")
    theirs = smf.mixedlm("Reaction ~ Days", data, groups="Subject").fit()
    assert np.exp(2 * ours.params["shape[log(sigma)]"]) == pytest.approx(theirs.scale, rel=1e-3)
    # The search stops within 0.01 nats, which is 0.14 of this variance's standard error of 38%.
    assert ours.random_effects_sd.item() ** 2 == pytest.approx(theirs.cov_re.iloc[0, 0], rel=0.05)


def test_a_new_group_gets_the_mixture_over_its_effect():
    rng, g = np.random.default_rng(2), np.arange(300) % 30
    rows = pd.DataFrame({"g": g, "k": rng.poisson(np.exp(1 + 0.6 * rng.normal(size=30)[g]))})
    results = fit("k ~ s(C(g))", rows, shape="poisson")
    effects = stats.norm(results.params["Intercept"], results.random_effects_sd.item())
    zero = integrate.quad(lambda v: np.exp(-np.exp(v)) * effects.pdf(v), -6, 6)[0]
    assert results.predict({"g": 99}, "pmf", y=0).item() == pytest.approx(zero, rel=0.01)
    mean = np.exp(effects.mean() + effects.var() / 2)
    assert results.predict({"g": 99}).item() == pytest.approx(mean, rel=0.01)


def test_rate_tables_with_no_zero_and_times_at_risk():
    table = pd.DataFrame({"g": [0, 1], "y": [32, 104], "t": [5200.0, 9300.0]})
    ours = cdewlr.cde("y ~ g", table, exposure="t", shape="poisson").fit()
    assert_allclose(
        [ours.params.g, ours.bse.g],
        [np.log(104 * 52 / 32 / 93), np.hypot(32**-0.5, 104**-0.5)],
        rtol=1e-6,
    )
    assert cdewlr.cde("y ~ g", pd.concat([table] * 3), exposure="t").support == "counts"
    rng = np.random.default_rng(0)
    g = rng.integers(2, size=2000)
    time, end = rng.exponential(1 / (1 + g)), rng.uniform(0, 3, 2000)
    rows = pd.DataFrame({"g": g, "d": (time < end) * 1, "t": np.minimum(time, end)})
    sums = rows.groupby("g").sum()
    ratio = cdewlr.cde("d ~ g", rows, exposure="t").fit().ratios().ratio.g
    assert_allclose(ratio, (sums.d / sums.t)[1] / (sums.d / sums.t)[0], rtol=1e-6)
    with pytest.warns(cdewlr.exceptions.FormulaWarning, match="second time"):
        cdewlr.cde("d ~ g + offset(np.log(t))", rows, exposure="t")
