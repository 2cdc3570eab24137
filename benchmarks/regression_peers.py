"""Held-out loss and time of regression formulas on real data, against the best of fourteen peers.

Usage: python benchmarks/regression_peers.py [several] [few] [sweep] [unseen]

Set OMP_NUM_THREADS=1: times are processor time on one thread.
"""

import contextlib
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import real_data
from ngboost import NGBRegressor
from timing import run_sections

import cdewlr

SWEEP = 300  # the problems on which the defaults were settled; later ones are unseen


def ours(formula):
    def fit(train):
        results = cdewlr.cde(formula, train).fit(progress=False, n_jobs=1)
        return lambda test: results.predict(test, "logpdf").to_numpy()

    return fit


def ngboost(train):
    """Normal, with a learning rate of 0.02, up to 1,000 trees, and early stopping on a fifth."""
    x = pd.get_dummies(train.drop(columns="y"), dtype=float)
    model = NGBRegressor(
        n_estimators=1000,
        learning_rate=0.02,
        early_stopping_rounds=50,
        validation_fraction=0.2,
        random_state=0,
        verbose=False,
    )
    with contextlib.redirect_stdout(None):
        model.fit(x.to_numpy(), train.y.to_numpy())

    def logpdf(test):
        new = pd.get_dummies(test.drop(columns="y"), dtype=float)
        new = new.reindex(columns=x.columns, fill_value=0).to_numpy()
        return model.pred_dist(new, max_iter=model.best_val_loss_itr + 1).logpdf(test.y.to_numpy())

    return logpdf


def held_out(fit, data, folds=5):
    """The mean loss, the worst row's over the median's, a fit's mean seconds, and any trouble."""
    losses, seconds, trouble = [], [], ""
    for fold in range(folds):
        train, test = (
            data[(data.fold == fold) == own].drop(columns="fold") for own in (False, True)
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", cdewlr.exceptions.CDEWarning)
            warnings.simplefilter(
                "ignore", cdewlr.exceptions.ExtrapolationWarning
            )  # of held-out rows
            try:
                started = time.process_time()
                logpdf = fit(train)
                seconds.append(time.process_time() - started)
                losses += list(-logpdf(test))
            except cdewlr.exceptions.CDEError as error:
                trouble = type(error).__name__
        own = [w.category.__name__ for w in caught if w.category.__module__.startswith("cdewlr")]
        trouble = trouble or "".join(own[:1])
    losses = losses or [np.nan]
    worst = np.max(losses) - np.median(losses)
    return {
        "loss": np.mean(losses),
        "worst": worst,
        "s": np.mean(seconds or [np.nan]),
        "trouble": trouble,
    }


def compare(data, folds=5):
    fits = {"additive": ours(real_data.additive(data)), "dot": ours("y ~ ."), "NGBoost": ngboost}
    found = {name: held_out(fit, data, folds) for name, fit in fits.items()}
    return pd.DataFrame(found).unstack()


def compare_all(problems, folds=5):
    with ProcessPoolExecutor() as pool:
        rows = pool.map(compare, problems.values(), [folds] * len(problems))
        return pd.DataFrame(rows, index=list(problems)).infer_objects()


def report_times(table):
    ratio = table["dot", "s"] / table["NGBoost", "s"]
    print(
        f"y ~ . over NGBoost's time: geometric mean {np.exp(np.log(ratio).mean()):.2f}, "
        f"greatest {ratio.max():.2f} ({ratio.idxmax()}), above 1 on {(ratio > 1).sum()}"
    )
    return ratio


def several():
    table = compare_all({name: real_data.load_several(name) for name in real_data.SEVERAL})
    best = pd.Series({name: entry[-1] for name, entry in real_data.SEVERAL.items()})
    losses = table.xs("loss", axis=1, level=1)
    print(losses.assign(best_peer=best, time=report_times(table)).round(3).to_string())
    for name in ("additive", "dot"):
        gap = losses[name] - best
        print(
            f"{name}: ahead on {(gap < 0).sum()}, mean gap {gap.mean():.3f}, worst {gap.max():.3f}"
        )


def few():
    for name in real_data.HEADLINE:
        print(name, round(held_out(ours("y ~ ."), real_data.load(name))["loss"], 3))


def summarize(problems):
    """Two folds of each problem."""
    table = compare_all(dict(problems), folds=2)
    report_times(table)
    for name in ("additive", "dot"):
        own, gap = table[name], table[name, "loss"] - table["NGBoost", "loss"]
        print(
            f"\n{name}: ahead of NGBoost on {(gap < 0).sum()} of {len(gap)}",
            f"(median {gap.median():.3f})",
        )
        print("slowest fits:", own.s.nlargest(3).round(1).to_dict())
        print("worst gaps:", gap.nlargest(4).round(2).to_dict())
        print("worst rows:", own.worst.nlargest(4).round().to_dict())
        print("errors and warnings:", own.trouble[own.trouble != ""].to_dict())


def sweep():
    summarize(real_data.sweep(SWEEP))


def unseen():
    summarize(real_data.sweep(60, skip=SWEEP))


if __name__ == "__main__":
    run_sections([several, few, sweep, unseen])
