"""Held-out loss and fitting time on real data, for cdewlr and its peers.

Usage: python benchmarks/peers.py [headline] [development] [unseen]
"""

import contextlib
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import real_data
import statsmodels.formula.api as smf
from ngboost import NGBRegressor
from scipy import stats
from statsmodels.nonparametric.kernel_density import KDEMultivariateConditional
from timing import timed

import cdewlr


def ours(train, test):
    formula = f"y ~ s(y) * ({real_data.right_side(train)})"
    seconds, results = timed(lambda: cdewlr.cde(formula, train).fit(progress=False))
    return seconds, results.predict(test, "logpdf")


def ols(train, test):
    seconds, fit = timed(smf.ols(f"y ~ {real_data.right_side(train, False)}", train).fit)
    return seconds, stats.norm.logpdf(test.y, fit.predict(test), np.sqrt(fit.scale))


def ngboost(train, test):
    both = pd.get_dummies(pd.concat([train, test]).drop(columns=["y", "fold"])).to_numpy(float)
    model = NGBRegressor(
        n_estimators=1000,
        early_stopping_rounds=20,
        validation_fraction=0.2,
        random_state=0,
        verbose=False,
    )
    with contextlib.redirect_stdout(None):
        seconds, _ = timed(lambda: model.fit(both[: len(train)], train.y.to_numpy()))
    fitted = model.pred_dist(both[len(train) :], max_iter=model.best_val_loss_itr + 1)
    return seconds, fitted.logpdf(test.y.to_numpy())


def kde(train, test):
    both = pd.concat([train, test]).drop(columns=["y", "fold"])
    kinds = "".join("u" if name == "g" else "c" for name in both)
    x = both.apply(lambda c: pd.factorize(c)[0] if c.name == "g" else c).to_numpy(float)
    rule = "cv_ml" if len(both) < 1500 else "normal_reference"
    seconds, fit = timed(
        lambda: KDEMultivariateConditional([train.y], x[: len(train)], "c", kinds, rule)
    )
    return seconds, np.log(fit.pdf(test.y.to_numpy(), x[len(train) :]))


def in_r(method):
    def run(train, test):
        with tempfile.TemporaryDirectory() as folder:
            files = [Path(folder, name) for name in ("train.csv", "test.csv")]
            for frame, file in zip((train, test), files, strict=True):
                frame.to_csv(file, index=False)
            script = Path(__file__).with_suffix(".R")
            command = ["Rscript", script, method, *files, real_data.right_side(train)]
            try:
                done = subprocess.run(command, capture_output=True, timeout=300, check=True)
            except subprocess.SubprocessError as error:
                print(f"{method} gave no fit: {type(error).__name__}", file=sys.stderr)
                return np.nan, np.full(len(test), np.nan)
        seconds, *logs = map(float, done.stdout.split())
        return seconds, logs

    return run


METHODS = {"cdewlr": ours, "OLS": ols, "NGBoost": ngboost, "KDE": kde}
METHODS |= {name: in_r(name) for name in ("gaulss", "shash", "sscden")}


def cross_validate(method, data):
    """The mean negative log density, and each fold's seconds."""
    found = [method(data[data.fold != k], data[data.fold == k]) for k in range(5)]
    return -np.concatenate([logs for _, logs in found]).mean(), np.array([s for s, _ in found])


def main():
    for group in sys.argv[1:] or ["headline"]:
        losses, speeds = {}, {}
        for name in getattr(real_data, group.upper()):
            data, found = real_data.load(name), {}
            for label, method in METHODS.items():
                # These can take minutes a fit; sscden does on thousands of rows.
                slow = label == "sscden" and (group != "headline" or len(data) > 1000)
                slow |= label in ("KDE", "shash") and group != "headline"
                with warnings.catch_warnings():
                    if label != "cdewlr":
                        warnings.simplefilter("ignore")
                    found |= {} if slow else {label: cross_validate(method, data)}
            losses[name] = {label: loss for label, (loss, _) in found.items()}
            speeds[name] = {
                label: (s / found["cdewlr"][1]).min() for label, (_, s) in found.items()
            }
        table = pd.DataFrame(losses).T
        table.loc["mean"] = table.mean(skipna=False)
        print(f"\nHeld-out negative log-likelihood ({group})\n{table.round(3).to_string()}")
        print("\nPeer's time over cdewlr's, in the fold where that is least")
        print(
            pd.DataFrame(speeds)
            .T[["NGBoost", "gaulss", *table.filter(["sscden"])]]
            .round(1)
            .to_string()
        )


if __name__ == "__main__":
    main()
