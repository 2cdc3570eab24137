"""Write survival.csv, the simulated rows that survreg.R fits. Run from this folder."""

import numpy as np
import pandas as pd

rng = np.random.default_rng(2020)
x = rng.normal(size=200)
lifetime, end = np.exp(1 + 0.5 * x + 0.8 * rng.normal(size=200)), rng.uniform(1, 10, 200)
latent = 2 + x + 1.5 * rng.normal(size=200)
lower, upper = np.floor(latent), np.ceil(latent)
lower[:40] = upper[:40] = latent[:40]
lower[upper <= 0], upper[lower >= 4] = -np.inf, np.inf
columns = {"x": x, "time": np.minimum(lifetime, end), "event": (lifetime <= end) * 1}
pd.DataFrame(columns | {"lower": lower, "upper": upper}).round(6).to_csv(
    "survival.csv", index=False
)
