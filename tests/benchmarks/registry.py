"""Fit a Cox model to a registry in Parquet files, on two Dask workers of 2 GB each.

    python -m tests.benchmarks.registry [MILLIONS] [--folder FOLDER]

50 million rows need about 4 GB of disk. The files go to a temporary folder, or to FOLDER, where
they stay and are used again. To time another version, run this file with it first on PYTHONPATH.
"""

import argparse
import tempfile
import threading
import time
from pathlib import Path

import cloudpickle
import dask.dataframe as dd
import psutil
from distributed import Client, LocalCluster

import survform as sf
from tests.benchmarks.cases import COX, MILLION
from tests.benchmarks.workloads import NUMERIC, cohort

try:
    from survform.core.parallel.partitions import Partitions
except ImportError:  # release 0.1.0
    from survform.core.partitions import Partitions


def write(file, part):
    rows = cohort(MILLION, seed=part)[[*NUMERIC, "region", "time", "event"]]
    file.parent.mkdir(parents=True, exist_ok=True)
    rows.to_parquet(file.with_suffix(".partial"))
    file.with_suffix(".partial").rename(file)


class Peaks(threading.Thread):
    """The greatest resident memory of some processes, looked at every 20 ms."""

    def __init__(self, pids):
        super().__init__(daemon=True)
        self.processes = [psutil.Process(pid) for pid in pids]
        self.megabytes, self.stop = [0] * len(pids), threading.Event()

    def run(self):
        while not self.stop.wait(0.02):
            now = (process.memory_info().rss / 1e6 for process in self.processes)
            self.megabytes = list(map(max, self.megabytes, now))


def count_passes(passes):
    """Record, for each pass, its time and the bytes that go to a worker and come back."""
    total = Partitions.sum

    def counted(self, function, *args, **keywords):
        start = time.perf_counter()
        result = total(self, function, *args, **keywords)
        sizes = (len(cloudpickle.dumps(thing)) for thing in ((function, args), result))
        passes.append((time.perf_counter() - start, *sizes))
        return result

    Partitions.sum = counted


def main(millions, folder=None, memory="2GB"):
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": memory}
    with tempfile.TemporaryDirectory() as temporary:
        files = [Path(folder or temporary, f"{part:04}.parquet") for part in range(millions)]
        for part, file in enumerate(files):
            if not file.exists():
                write(file, part)
        with (
            LocalCluster(host="127.0.0.1", dashboard_address=None, **options) as cluster,
            Client(cluster) as client,
        ):
            peaks = Peaks([None, *client.run(lambda: psutil.Process().pid).values()])
            passes = []
            count_passes(passes)
            peaks.start()
            before = client.run(time.process_time)
            start = time.perf_counter()
            fit = sf.coxph(COX, dd.read_parquet(list(map(str, files)))).fit()
            seconds = time.perf_counter() - start
            peaks.stop.set()
            cpu = client.run(time.process_time)
    print(fit.summary_frame(), f"\n{fit.nobs:,} rows, {fit.n_events:,} events: {seconds:.1f} s")
    print(f"The workers' CPU: {sum(cpu.values()) - sum(before.values()):.1f} s, by {sf.__file__}")
    print("Peak MB of the client and the workers:", *(f"{peak:.0f}" for peak in peaks.megabytes))
    for number, (seconds, sent, returned) in enumerate(passes, 1):
        print(f"Pass {number}: {seconds:.1f} s, {sent:,} bytes sent, {returned:,} returned")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("millions", nargs="?", type=int, default=50)
    parser.add_argument("--folder", help="where the files are, or are to be written and left")
    parser.add_argument("--memory", default="2GB", help="the limit of each worker")
    main(**vars(parser.parse_args()))
