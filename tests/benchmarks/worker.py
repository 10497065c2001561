"""Time one case with one package, in a process of its own, and print the result as JSON."""

import importlib
import json
import sys
import time
import tracemalloc

from tests.benchmarks.cases import CASES


def main(package, name, *checkout):
    sys.path[:0] = checkout
    case, module = CASES[name], importlib.import_module(package)
    run, data = getattr(case, package), case.data()
    if package in case.before:
        data = case.before[package](module, data)
    times = []
    while len(times) < 5 and sum(times) < (30 if len(times) == 1 else 10):
        start = time.perf_counter()
        for _ in range(case.loops):
            answer = run(module, data)
        times.append(time.perf_counter() - start)
    result = {"seconds": min(times) / case.loops, "answer": [float(value) for value in answer]}
    if package == "survform":
        tracemalloc.start()
        run(module, data)
        result["megabytes"] = tracemalloc.get_traced_memory()[1] / 1e6
    print(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
