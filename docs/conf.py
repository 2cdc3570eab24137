"""Sphinx settings. The examples are run by the doctest builder."""

project = "cdewlr"
extensions = ["sphinx.ext.autodoc", "sphinx.ext.doctest", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
html_show_copyright = False
doctest_global_setup = """
import numpy as np
import pandas as pd
import cdewlr
data = cdewlr.datasets.simulate_model_i(1000, rng=0)
"""
