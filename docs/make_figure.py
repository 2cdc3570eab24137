"""Draw the README's figure. Run from the project's root."""

import pandas as pd
from matplotlib import pyplot

import cdewlr

workers = pd.read_csv("data/cps1985.csv")
wages = cdewlr.cde("wage ~ s(experience) + education + gender", workers).fit()
_, ax = pyplot.subplots(figsize=(6.4, 3.2), layout="constrained")
wages.plot_quantiles("experience", at={"gender": "female"}, ax=ax).savefig(
    "docs/wages.png", dpi=100
)
