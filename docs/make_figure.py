"""Draw the README's figure. Run from the project's root."""

import pandas as pd
from matplotlib import pyplot

import cdewlr

geyser = pd.read_csv("data/faithful.csv").assign(previous=lambda d: d.eruptions.shift())
results = cdewlr.cde("eruptions ~ s(eruptions) * s(previous)", geyser).fit()
_, ax = pyplot.subplots(figsize=(6.4, 3), layout="constrained")
results.plot_heatmap("previous", ax=ax).savefig("docs/faithful.png", dpi=100)
