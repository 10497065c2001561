"""Time survform beside the peers that are installed, and check that their answers agree.

    python -m tests.benchmarks [--peers PYTHON] [--against FOLDER] [CASE ...]

lifelines needs pandas 2, so the Python peers may live in another environment: --peers names its
interpreter. --against names a checkout of another version of survform, to time in place of the
peers. Each time is the best of up to five runs; memory is the peak that the call adds.
"""

import argparse
import compileall
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from tests.benchmarks.cases import CASES

HERE = Path(__file__).parent
# lifelines stops iterating early, and glm() reports the errors of its last step but one.
TOLERANCE = {
    "R": 1e-6,
    "survival": 1e-6,
    "lifelines": 1e-3,
    "survform": 1e-8,
    ("R", "poisson"): 1e-4,
}
# cv.glmnet gives each fold alphas of its own, and interpolates between them.
TOLERANCE |= {("R", "lasso"): 1e-4, ("R", "lasso wide"): 1e-3}
TOLERANCE["R", "netsurv"] = 1e-4  # relsurv sums over days


def output(*command):
    done = subprocess.run(command, capture_output=True, text=True, cwd=HERE.parents[1])
    return done.stdout.strip() if done.returncode == 0 else None


def measure(package, name, python, *checkout):
    case = CASES[name]
    if package != "R":
        command = (python, "-m", "tests.benchmarks.worker", package, name, *checkout)
        return json.loads(subprocess.check_output(command, cwd=HERE.parents[1]))
    with tempfile.TemporaryDirectory() as folder:
        data = case.data()
        for text in data.columns.intersection(["region", "state", "to"]):
            data[text] = data[text].astype("category").cat.codes
        for column, values in data.items():
            values.to_numpy(dtype=float).tofile(Path(folder, column))
        return json.loads(
            subprocess.check_output(["Rscript", HERE / "peers.R", name, folder, str(case.loops)])
        )


def versions(peers):
    def of(python, package):
        return output(
            python, "-c", f"import importlib.metadata as m; print(m.version('{package}'))"
        )

    found = {name: of(peers, name) for name in ("lifelines", "survival")}
    if shutil.which("Rscript"):
        found = {"R": output("Rscript", "-e", "cat(format(packageVersion('survival')))")} | found
    own = ", ".join(f"{name} {of(sys.executable, name)}" for name in ("numpy", "scipy", "pandas"))
    print(f"Python {platform.python_version()}, {own}; {os.cpu_count()} cores; peers {found}\n")
    return [name for name, version in found.items() if version]


def import_time(module):
    def once():
        start = time.perf_counter()
        output(sys.executable, "-c", f"import {module}")
        return time.perf_counter() - start

    return min(once() for _ in range(5))


def shown(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.01 else f"{1000 * seconds:.2g} ms"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", help=f"any of: {', '.join(CASES)}")
    parser.add_argument("--peers", default=sys.executable, help="the Python that has the peers")
    parser.add_argument("--alone", action="store_true", help="time survform only")
    parser.add_argument("--against", type=Path, help="a checkout of another version to time")
    options = parser.parse_args()
    other = [options.against.resolve()] if options.against else []
    peers = ["survform"] if other else [] if options.alone else versions(options.peers)
    print(
        "| Workload | survform | Memory |",
        *(f"{options.against or peer} |" for peer in peers),
        "Ratio to the fastest |",
    )
    print("|---" * (4 + len(peers)) + "|")
    disagreements = []
    for name in options.cases or CASES:
        case = CASES[name]
        ours = measure("survform", name, sys.executable)
        theirs = {
            peer: measure(peer, name, options.peers, *other)
            for peer in peers
            if getattr(case, peer.lower())
        }
        for peer, result in theirs.items():
            tolerance = TOLERANCE.get((peer, name), TOLERANCE[peer])
            if not np.allclose(
                ours["answer"][: len(result["answer"])],
                result["answer"],
                tolerance,
                tolerance / 100,
            ):
                disagreements.append(
                    f"{name}: survform {ours['answer']}, {peer} {result['answer']}"
                )
        cells = [shown(theirs[peer]["seconds"]) if peer in theirs else "" for peer in peers]
        ratio = (
            f"{min(r['seconds'] for r in theirs.values()) / ours['seconds']:.1f}x" if theirs else ""
        )
        row = [case.title, shown(ours["seconds"]), f"{ours['megabytes']:.0f} MB", *cells, ratio]
        print(f"| {' | '.join(row)} |", flush=True)
    if not options.cases:
        compileall.compile_dir(HERE.parents[1] / "survform", quiet=1)  # as an install does
        print(
            *(
                f"\nimport {m}: {shown(import_time(m))}"
                for m in ("survform", "statsmodels.base.model")
            )
        )
    sys.exit("\n".join(["The answers disagree:", *disagreements]) if disagreements else 0)


if __name__ == "__main__":
    main()
