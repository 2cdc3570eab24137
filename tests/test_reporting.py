"""Summaries, other packages' tables, and plots."""

import csv
import io
import shutil
import subprocess
from html.parser import HTMLParser

import helpers
import maketables
import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import NORMAL, fit_normal
from matplotlib import pyplot
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

import cdewlr
from cdewlr.exceptions import CDEError, ConvergenceWarning, DataError

NAME, LEVEL = "=<b>&_%$a$#", r"<i>$\frac{~^[*"


@pytest.fixture
def hostile(normal):
    data = normal.rename(columns={"x": NAME, "y": "_$y$"}).replace({"g": {"b": LEVEL}})
    y = 'Q("_$y$")'
    return fit_normal(data, f'{y} ~ I({y}**2) + {y} * (Q("{NAME}") + C(g, Treatment("a")))')


@pytest.fixture
def summaries(hostile):
    table = cdewlr.side_by_side([hostile, hostile], ["@one", NAME], stars=True)
    return [hostile.summary(title=NAME), hostile.get_margeff().summary(), table]


def test_summary_says_whether_the_fit_converged(normal):
    model = cdewlr.cde(NORMAL, normal)
    with pytest.warns(ConvergenceWarning):
        short = model.fit("newton", maxiter=1)
    assert helpers.fact(model.fit(), "Converged") == "True"
    assert helpers.fact(short, "Converged") == "False"
    assert "has not converged" in short.summary().as_text()


def test_summary_shows_the_fit(normal):
    results = fit_normal(normal.assign(y=normal.y * 1e6))
    summary = results.summary()
    for text in (summary.as_text(), summary.as_html(), results._repr_html_(), summary.as_csv()):
        for fact in (NORMAL, "(-inf, inf)", "newton", f"{results.n_nodes} (Gauss)"):
            assert fact in text
    assert results.summary("Y", list("abc")).tables[1].data[1][0] == "a"
    shown = [float(row[1]) for row in summary.tables[1].data[1:]]
    assert_allclose(shown, results.params, rtol=1e-4)
    assert list(results.summary_frame()) == [
        "coef",
        "se",
        "z",
        "pvalue",
        "ci_lower",
        "ci_upper",
        "term",
    ]


def test_names_stay_text_in_html(summaries):
    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.append(tag)

        def handle_data(self, data):
            texts.append(data)

    for summary in summaries:
        tags, texts = [], []
        Reader().feed(summary.as_html())
        assert "i" not in tags and tags.count("b") == 1
        assert any(NAME in text for text in texts) and any(LEVEL in text for text in texts)


def test_names_stay_text_in_csv(summaries):
    for summary in summaries:
        cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
        assert "'" + NAME in cells and not any(cell.startswith(("=", "@")) for cell in cells)
        assert all(float(cell.rstrip("*")) < 0 for cell in cells if cell.startswith("-"))


def test_names_are_escaped_in_latex(summaries):
    for summary in summaries:
        assert r"=\textless{}b\textgreater{}\&\_\%\$a\$\#" in summary.as_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(summaries, tmp_path):
    body = "\n".join(summary.as_latex() for summary in summaries)
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stdout.decode()


def test_other_packages_tables(normal):
    fits = [
        fit_normal(normal),
        fit_normal(normal, NORMAL + " + g:y"),
        smf.ols("y ~ x", normal).fit(),
    ]
    tables = [
        summary_col(
            fits, "%.3f", stars=True, info_dict={"N": lambda fit: f"{fit.nobs:.0f}"}
        ).as_text(),
        Stargazer(fits).render_html(),
        Stargazer(fits).render_latex(escape=True),
        maketables.ETable(fits, coef_fmt="b:.3f \n (se:.3f)").make(type="tex"),
    ]
    for table in tables:
        assert "300" in table
        for fit in fits[:2]:
            assert f"{fit.params['x:y']:.3f}" in table and f"{fit.bse['x:y']:.3f}" in table


PLOTS = [
    "plot_density",
    "plot_heatmap",
    "plot_quantiles",
    "plot_coefficients",
    "plot_diagnostics",
    "plot_terms",
]


@pytest.mark.parametrize("name", PLOTS)
def test_plots_take_axes_and_keep_names_as_text(hostile, name):
    figure, ax = pyplot.subplots()
    arguments = [{"g": ["a", LEVEL], NAME: 1.0}] if name == "plot_density" else []
    assert getattr(hostile, name)(*arguments, ax=ax) is figure
    figure.savefig(io.BytesIO(), format="png")
    for text in figure.findobj(pyplot.Text):
        assert "$" not in text.get_text() or not text.get_parse_math()
    assert isinstance(getattr(hostile, name)(*arguments), Figure)


def test_plots_draw_the_predictions(normal):
    results = fit_normal(normal, NORMAL + " + g:y")
    y, density = results.plot_density({"x": 1.0, "g": "b"}).axes[0].lines[0].get_data()
    assert_allclose(density, results.get_distribution({"x": 1.0, "g": "b"}).pdf(y))
    x, median = results.plot_quantiles(at={"g": "c"}).axes[0].lines[0].get_data()
    assert_allclose(median, results.predict({"x": x, "g": "c"}, "median"))
    worm = results.plot_diagnostics().axes[1].lines[1]
    assert_allclose(worm.get_xdata() + worm.get_ydata(), np.sort(results.resid_quantile))
    results.remove_data()
    assert results.plot_heatmap(at={"g": "c", "x": (0, 1)}).axes[0].get_xlabel() == "x"
    with pytest.raises(DataError, match="removed"):
        results.plot_heatmap()


def test_a_smooth_term_has_one_row_and_a_transform_is_named(normal):
    results = cdewlr.cde(
        "w ~ s(w) * (s(x) + g)", normal.assign(w=np.exp(normal.y)), transform="log"
    ).fit()
    table = cdewlr.side_by_side([results, results])
    terms = ["s(w)", "s(w):g", "s(w):s(x)"]
    assert [row[0] for row in table.tables[0].data[1:4]] == terms and len(table.tables[0].data) == 7
    assert [
        tick.get_text() for tick in results.plot_coefficients().axes[0].get_yticklabels()
    ] == terms
    for text in (table.as_text(), results.summary().as_text()):
        assert "w stands for log(w)" in text and "<0.001" in text and "0.000" not in text
    assert "get_margeff" in results.summary().as_text()


def test_chosen_terms_are_drawn_in_the_order_given(normal):
    results = cdewlr.cde("y ~ x + g", normal, shape="normal", scale="1").fit()
    for terms, shown in (
        (["x", "g"], ["x", "g[T.b]", "g[T.c]"]),
        (["g[T.c]", "x", "x"], ["g[T.c]", "x"]),
    ):
        ticks = results.plot_coefficients(terms=terms).axes[0].get_yticklabels()
        assert [tick.get_text() for tick in ticks] == shown
    with pytest.raises(CDEError, match=r"'x'.*not 'z'"):
        results.plot_coefficients(terms="z")


def test_a_note_tells_apart_headings_that_hold_commas(normal):
    gap = fit_normal(normal).get_prediction({"x": [0.5]})
    assert "a, 1; b, 2: The" in cdewlr.side_by_side([gap, gap], ["a, 1", "b, 2"]).as_text()


def test_effects_and_predictions_stand_side_by_side_in_one_format(normal):
    results = fit_normal(normal, NORMAL + " + g:y")
    effects, means = results.get_margeff(), results.get_prediction({"x": [0, 100], "g": "a"})
    rows = cdewlr.side_by_side([effects, means]).tables[0].data[1:]
    shown = [[row[k].strip("()") for row in rows if row[k]] for k in (1, 2)]
    assert_allclose(
        np.float64(shown[0]), effects.summary_frame().iloc[:, :2].to_numpy().ravel(), atol=1e-3
    )
    assert_allclose(np.float64(shown[1])[::2], means.predicted, rtol=1e-3)
    assert all(len({len(text.partition(".")[2]) for text in column}) == 1 for column in shown)


def test_points_match_the_chosen_level_and_are_adjusted_for_the_rest(normal):
    data = normal.assign(z=np.cos(np.arange(300)))
    data["y"] += 5 * data.z
    results = fit_normal(data, NORMAL + " + g:y + z:y")
    ax, own = results.plot_quantiles("x", at={"g": "b", "z": 0.5}).axes[0], data[data.g == "b"]
    drawn = np.vstack([c.get_offsets() for c in ax.collections if isinstance(c, PathCollection)])
    adjusted = own.y + smf.ols("y ~ x + g + z", data).fit().params["z"] * (0.5 - own.z)
    assert_allclose(drawn[np.argsort(drawn[:, 0]), 1], adjusted.iloc[np.argsort(own.x)], atol=1e-5)
    assert "g = b, z = 0.5" in ax.get_title("left")
    assert [text.get_text() for text in ax.texts] == ["5%", "25%", "50%", "75%", "95%"]
    bare = results.plot_quantiles("x", alpha=0.05, points=False).axes[0]
    assert len(bare.collections) == 5 and not any(
        isinstance(c, PathCollection) for c in bare.collections
    )


def test_an_outlier_does_not_flatten_the_axes(normal):
    data = normal.assign(
        y=normal.y.mask(normal.index == 0, 1e4), x=normal.x.mask(normal.index == 1, 1e3)
    )
    results = cdewlr.cde("y ~ s(x)", data).fit()
    for figure in (results.plot_quantiles(), results.plot_heatmap()):
        assert np.ptp(figure.axes[0].get_ylim()) < 40 and np.ptp(figure.axes[0].get_xlim()) < 10
    assert np.ptp(results.plot_diagnostics().axes[1].get_ylim()) < 8


def test_survival_curves_say_so_and_nothing_collides(exponential):
    data = exponential.assign(y=1e6 * exponential.y.clip(upper=0.5))
    figure = (
        cdewlr.cde("y ~ y + x:y", data, event=exponential.y < 0.5)
        .fit()
        .plot_density({"x": np.linspace(0, 1, 9)}, which="sf")
    )
    figure.canvas.draw()
    ax = figure.axes[0]
    assert (
        ax.get_ylabel() == "survival probability" and ax.texts[0].get_text() == "end of follow-up"
    )
    boxes = [a.get_window_extent() for a in (ax, ax.get_legend(), *ax.get_xticklabels())]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_terms_are_drawn_centred_with_their_bands(normal):
    results = cdewlr.cde("y ~ x + g", normal, shape="normal", scale="1").fit()
    panels = {ax.get_xlabel(): ax for ax in results.plot_terms().axes}
    x, effect = panels["x"].lines[0].get_data()
    assert_allclose(effect, results.params["x"] * (x - normal.x.mean()))
    top = panels["x"].collections[0].get_paths()[0].vertices[:, 1].max()
    assert_allclose(top, results.conf_int().loc["x", 1] * (x[-1] - normal.x.mean()))
    levels = panels["g"].lines[0].get_ydata()
    assert_allclose(levels[1:] - levels[0], results.params[["g[T.b]", "g[T.c]"]])
    kernel = fit_normal(normal, NORMAL + " + g:y").plot_terms("x").axes[0]
    assert_allclose(kernel.lines[0].get_ydata(), effect, atol=1e-6)


def test_a_prediction_plots_itself_and_worms_divide_the_rows(normal):
    results = fit_normal(normal, NORMAL + " + g:y")
    a, b = (results.get_prediction({"x": np.linspace(-1, 1, 5), "g": g}, "sf", y=0) for g in "ab")
    ax = (a / b).plot().axes[0]
    assert ax.get_xlabel() == "x" and ax.get_ylabel().startswith("ratio of probability")
    assert_allclose(ax.lines[0].get_ydata(), a.predicted / b.predicted)
    worms = results.plot_diagnostics(by="x", bins=3).axes
    assert [len(ax.lines[1].get_xdata()) for ax in worms] == [100] * 3
    assert results.plot_diagnostics(by="g").axes[2].get_title("left") == "g = c"
