"""``python -m cdewlr``: fit Engel's household budgets, and print the results."""

import argparse

import pandas as pd
from statsmodels.datasets import engel

import cdewlr


def main() -> None:
    argparse.ArgumentParser("python -m cdewlr", description=__doc__).parse_args()
    data = engel.load_pandas().data
    # Log-normal food spending, whose log mean is linear in log income.
    formula = "foodexp ~ foodexp + I(foodexp**2) + np.log(income):foodexp"
    results = cdewlr.cde(formula, data, transform="log").fit()
    print(results.summary(title="Food spending of 235 Belgian households (Engel, 1857)"))
    incomes = pd.DataFrame({"income": [500, 1000, 2000]})
    quantiles = results.predict(incomes, "quantile", q=[0.1, 0.5, 0.9]).set_axis(incomes["income"])
    print("\nQuantiles of food spending, in francs a year", quantiles.round(1), sep="\n")


if __name__ == "__main__":
    main()
