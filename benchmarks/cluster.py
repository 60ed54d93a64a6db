"""A Parquet data set several times the size of the workers' memory, on a local Dask cluster.

``python -m benchmarks.cluster --files 40 --only ols2s doubly_robust`` prints a part of the table.
"""

import argparse
import tempfile
import time
from pathlib import Path
from unittest import mock

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import pcireg as pci
from benchmarks._data import synthetic
from benchmarks.common import duration
from pcireg.data.distributed import DaskSource

FILES, ROWS, WORKERS, LIMIT = 200, 100_000, 2, 700e6


def write(folder, files):
    size = 0
    for i in range(files):
        data, _, formula = synthetic(ROWS, 20, seed=i)
        # Without the added noise the bridge would be a step, and a logit would have no root.
        high = data["y"] > np.random.default_rng([i, 1]).logistic(1, size=ROWS)
        data = data.assign(high=high.astype(int), site=data.index % 500)
        data.to_parquet(
            Path(folder) / f"part{i:03}.parquet", compression=None, use_dictionary=False
        )
        size += data.drop(columns="high").memory_usage().sum()
    return formula, size


def jobs(formula, data):
    binary = formula.replace("y ~", "high ~")
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    return {
        "ols2s": lambda: pci.ols2s(formula, data).fit(),
        "ols2s, 500 clusters": lambda: pci.ols2s(formula, data).fit(**clusters),
        "outcome_bridge, logit": lambda: pci.outcome_bridge(binary, data, link="logit").fit(),
        "treatment_bridge": lambda: pci.treatment_bridge(formula, data).fit(),
        "doubly_robust": lambda: pci.doubly_robust(formula, data).fit(),
        "glm2s, binomial": lambda: pci.glm2s(binary, data, family="binomial").fit(),
    }


def bare_read(frame):
    """Seconds to load the columns that a fit uses, and do nothing with them."""
    tables, start = frame.drop(columns=["high", "site"]).to_delayed(), time.perf_counter()
    dask.compute(*map(dask.delayed(len), tables))
    return time.perf_counter() - start


def run(files=FILES, only=None):
    rows = []
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=WORKERS, memory_limit=LIMIT, **options) as cluster,
        Client(cluster),
    ):
        formula, size = write(folder, files)
        frame = dd.read_parquet(folder)
        reading = min(bare_read(frame) for _ in range(2))
        known = jobs(formula, frame)
        for name, job in ((name, known[name]) for name in only or known):
            with mock.patch.object(
                DaskSource, "total", autospec=True, side_effect=DaskSource.total
            ) as passes:
                start = time.perf_counter()
                res = job()
                seconds = time.perf_counter() - start
            if not name.endswith(("logit", "binomial")):  # the outcome whose true effect is 1
                assert abs(res.ate - 1) < 5 * res.ate_se
            ratio = f"{size / (WORKERS * LIMIT):.1f}"
            rows.append(
                (
                    name,
                    f"{res.nobs:,}",
                    f"{size / 1e9:.1f} GB",
                    ratio,
                    passes.call_count,
                    duration(seconds),
                    f"{seconds / reading:.1f}",
                )
            )
    return pd.DataFrame(
        rows,
        columns=[
            "estimator",
            "rows",
            "data",
            "data / workers' memory",
            "passes",
            "time",
            "over a bare read",
        ],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cluster", description=__doc__)
    parser.add_argument("--files", type=int, default=FILES)
    parser.add_argument("--only", nargs="+", choices=list(jobs("", None)))
    print(run(**vars(parser.parse_args())).to_string(index=False))
