"""Sphinx settings. The doctest builder runs the examples; the notebooks keep their own outputs."""

project = "cdewlr"
extensions = [
    "myst_nb",
    "sphinx-mathjax-offline",
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "sphinx.ext.napoleon",
]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
nb_execution_mode = "off"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True

html_theme = "pydata_sphinx_theme"
html_title = "cdewlr"
html_theme_options = {"secondary_sidebar_items": ["page-toc"]}
html_sidebars = {"api": [], "choosing": []}
toc_object_entries_show_parents = "hide"
html_static_path = ["_static"]
html_css_files = ["wide.css"]
html_show_copyright = False

doctest_global_setup = """
import numpy as np
import pandas as pd
import cdewlr
data = cdewlr.datasets.simulate_model_i(1000, rng=0)
"""
