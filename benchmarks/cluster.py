"""Fit from Parquet on a local Dask cluster whose workers together cannot hold the data.

Usage: python benchmarks/cluster.py   (writes about 2.5 GB to a temporary folder)
"""

import tempfile
from pathlib import Path

import cloudpickle
import dask.dataframe as dd
from distributed import Client, LocalCluster
from timing import report, timed

import cdewlr
from cdewlr._data.dask import DaskPartitions

FILES, ROWS, WORKERS, LIMIT = 150, 1_000_000, 2, 1e9


def watch_passes():
    """Record each pass's seconds, its partitions, and the most bytes that one returned."""
    passes, collect = [], DaskPartitions.collect

    def watched(self, function):
        seconds, found = timed(lambda: collect(self, function))
        passes.append((seconds, len(found), max(len(cloudpickle.dumps(value)) for value in found)))
        return found

    DaskPartitions.collect = watched
    return passes


def main():
    passes = watch_passes()
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=WORKERS, memory_limit=LIMIT, **options) as cluster,
        Client(cluster),
    ):
        for k in range(FILES):
            cdewlr.datasets.simulate_model_i(ROWS, rng=k).to_parquet(Path(folder, f"{k}.parquet"))
        data = dd.read_parquet(folder)
        reading = timed(lambda: data.sum().compute())[0]
        model = cdewlr.cde("y ~ y + x:y + I(x**2):y", data)
        building = len(passes)
        seconds, results = timed(lambda: model.fit(progress=False))
        seconds += sum(seconds for seconds, _, _ in passes[:building])
    report("Data / the workers' combined memory limit", 16 * FILES * ROWS / (WORKERS * LIMIT))
    report("Passes to build the model, and to fit it", building, len(passes) - building)
    report("Time from formula to standard errors / one read of the data", seconds / reading)
    report("The slowest pass / one read of the data", max(p[0] for p in passes) / reading)
    report(
        "Most bytes returned by a partition: building, fitting",
        *(max(p[2] for p in part) for part in (passes[:building], passes[building:])),
    )
    report(
        "Distance from the true θ, in standard errors",
        *((results.params - [-1, -5, 0]) / results.bse),
    )


if __name__ == "__main__":
    main()
