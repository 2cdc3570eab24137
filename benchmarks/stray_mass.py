"""Where smooth kernels put their mass, and how long they take, on real data.

Usage: python benchmarks/stray_mass.py [sweep] [unseen] [speed]

Set OMP_NUM_THREADS=1: times are processor time on one thread.
"""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import real_data
from regression_peers import held_out, ngboost, ours
from scipy import signal
from timing import run_sections

import cdewlr

SETS, STEPS, COMBINATIONS = 60, 41, 200


def kernel(data):
    return f"y ~ s(y) * ({real_data.additive(data).partition('~')[2].strip()})"


def new_rows(data):
    """Each covariate along its range with the others typical; and free combinations of values."""
    x, rng = data.drop(columns="y"), np.random.default_rng(0)
    numeric = [name for name in x if x[name].dtype.kind in "fi"]
    typical = {name: x[name].median() if name in numeric else x[name].mode()[0] for name in x}
    along = [
        pd.DataFrame(typical | {name: np.linspace(x[name].min(), x[name].max(), STEPS)})
        if name in numeric
        else pd.DataFrame(typical | {name: x[name].unique()})
        for name in x
    ]
    return pd.concat(along), pd.DataFrame({name: rng.choice(x[name], COMBINATIONS) for name in x})


def stray(results, new, y):
    """For each row, the mass of a second mode beyond all but the most extreme response."""
    ordered = np.sort(y)
    reach = np.ptp(y) * np.geomspace(0.003, 1, 30)
    inner = np.union1d(np.quantile(y, np.linspace(0, 1, 80)), np.linspace(y.min(), y.max(), 80))
    grid = np.concatenate([y.min() - reach[::-1], inner, y.max() + reach])
    law = results.get_distribution(new)
    logs, cdf = law.logpdf(grid[:, None]), law.cdf(grid[:, None])
    found = np.zeros(len(new))
    for row, own in enumerate(np.maximum(logs, -700).T):
        modes = signal.find_peaks(own, prominence=0.2)[0]
        troughs = [cdf[a + own[a:b].argmin(), row] for a, b in zip(modes, modes[1:], strict=False)]
        mass = np.diff([0, *troughs, 1])
        outside = (grid[modes] < ordered[1]) | (grid[modes] > ordered[-2])
        if len(modes) > 1 and mass[~outside].sum() > 1e-3:
            found[row] = mass[outside].sum()
    return found


def examine(data):
    data = data.drop(columns="fold")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cdewlr.exceptions.CDEWarning)
        started = time.process_time()
        try:
            results = cdewlr.cde(kernel(data), data).fit(progress=False, n_jobs=1)
        except cdewlr.exceptions.CDEError as error:
            return {"s": time.process_time() - started, "trouble": type(error).__name__}
    found = {
        "s": time.process_time() - started,
        "trouble": "".join(w.category.__name__ for w in caught[:1]),
    }
    room = 0.25 * np.ptp(data.y)
    warnings.simplefilter("ignore", cdewlr.exceptions.ExtrapolationWarning)
    for name, new in zip(("along", "combined"), new_rows(data), strict=True):
        cdf = results.predict(new, "cdf", y=[data.y.min() - room, data.y.max() + room]).to_numpy()
        found[f"{name}: stray"] = stray(results, new, data.y.to_numpy()).max()
        found[f"{name}: far"] = np.max(cdf[:, 0] + 1 - cdf[:, 1])
    return found


def summarize(problems):
    problems = dict(problems)
    with ProcessPoolExecutor() as pool:
        table = pd.DataFrame(pool.map(examine, problems.values()), index=list(problems))
    print("errors and warnings:", table.trouble[table.trouble != ""].to_dict())
    print("slowest fits:", table.s.nlargest(4).round(1).to_dict())
    for name, mass in table[table.trouble == ""].filter(like=":").items():
        counts = (
            f"over 1% on {(mass > 0.01).sum()}, over 5% on {(mass > 0.05).sum()} of {len(mass)}"
        )
        print(f"{name}: {counts};", mass.nlargest(5).round(2).to_dict())


def sweep():
    """The problems on which the guard's constants were settled."""
    summarize([*real_data.sweep(SETS, most=1000), *real_data.sweep(2 * SETS, skip=360, most=1000)])


def unseen():
    summarize(real_data.sweep(SETS, skip=480, most=1000))


def against_ngboost(data):
    own, theirs = (held_out(fit, data, folds=2) for fit in (ours(kernel(data)), ngboost))
    return {"loss": own["loss"], "time": own["s"] / theirs["s"], "trouble": own["trouble"]}


def speed():
    with ProcessPoolExecutor() as pool:
        found = pool.map(against_ngboost, map(real_data.load_several, real_data.SEVERAL))
        table = pd.DataFrame(found, index=list(real_data.SEVERAL))
    print(table.round(2).to_string())
    print(f"Time over NGBoost's: geometric mean {np.exp(np.log(table.time).mean()):.2f}")


if __name__ == "__main__":
    run_sections([sweep, unseen, speed])
