"""Cross-fitted boosters: one for each fold, grown on the others and stopped early on its own."""

from __future__ import annotations

from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cdewlr._formula.forest import Forest, GroupFolds, Inputs, lightgbm, raw_forecast
from cdewlr._runtime.jobs import job, run, tick
from cdewlr._typing import Array

FOLDS = 5
_MOST_TREES = 2_000
_PATIENCE = 1.5  # a booster stops after this many trees without gain, over its learning rate
# Each booster has one thread, so that the number of threads cannot change a sum.
_SETTINGS = {
    "learning_rate": 0.05,
    "feature_fraction_bynode": 0.6,
    "num_threads": 1,
    "deterministic": True,
    "force_row_wise": True,
    "verbose": -1,
}


@dataclass
class Grower:
    """Grows one forecast after another from the same rows. ``weight`` has mean 1."""

    inputs: Inputs
    x: Array
    weight: Array
    fold: Array
    names: list[str] = field(default_factory=list)
    boosters: list[Any] = field(default_factory=list)
    forecasts: list[Array] = field(default_factory=list)

    def grow(
        self,
        name: str,
        target: Array,
        offset: Array | float = 0.0,
        used: Array | bool = True,
        spare: Array | None = None,
        **settings: Any,
    ) -> Array:
        """Each row's forecast, less its ``offset``, by the booster that did not see it.

        Only the ``used`` rows are learned from. A row's ``spare`` booster does not see it either.
        """
        library, settings = lightgbm(), _SETTINGS | settings
        labels = [k for k, levels in enumerate(self.inputs.levels.values()) if levels is not None]
        columns = {"label": target, "weight": self.weight, "init_score": offset + 0 * target}

        def table(rows: Array, reference: Any = None) -> Any:
            own = {key: values[rows] for key, values in columns.items()}
            shared = {"reference": reference, "categorical_feature": labels, "params": settings}
            return library.Dataset(self.x[rows], **own, **shared)

        def one(number: int) -> tuple[Any, Array]:
            held = self.fold == number
            seen = table(~held & used & (spare != number))
            stop = library.early_stopping(
                round(_PATIENCE / settings["learning_rate"]), verbose=False
            )
            judge = table(held & used if np.any(held & used) else ~held & used, seen)
            booster = library.train(settings, seen, _MOST_TREES, [judge], callbacks=[stop, _step])
            return booster, raw_forecast(booster, self.x[held])

        out = np.empty(len(target))
        for number, (booster, forecast) in enumerate(run(one, range(FOLDS))):
            out[self.fold == number] = forecast
            self.boosters.append(booster)
        self.names.append(name)
        self.forecasts.append(out)
        return out

    def forest(self, shifts: dict[str, float], group_folds: GroupFolds | None) -> Forest:
        text = "\0".join(booster.model_to_string() for booster in self.boosters).encode()
        shift = np.array([shifts.get(name, 0.0) for name in self.names])
        forest = Forest(self.inputs, np.frombuffer(text, dtype=np.uint8), FOLDS, shift, group_folds)
        vars(forest)["boosters"] = self.boosters  # they need not be read back from the text
        forest.remember(self.x, self.fold, np.array(self.forecasts), for_good=True)
        return forest


def _step(state: Any) -> None:
    """After each tree: move the progress bar, and stop if the user has interrupted."""
    tick()
    with job() as work:
        if work.stop.is_set():
            raise CancelledError
