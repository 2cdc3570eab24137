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
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

import cdewlr
from cdewlr.exceptions import ConvergenceWarning, DataError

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


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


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


PLOTS = ["plot_density", "plot_heatmap", "plot_quantiles", "plot_coefficients", "plot_diagnostics"]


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
