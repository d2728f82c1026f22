"""One contender in its own process. It finds its setting, then times a run on each request."""

import json
import os
import sys
import time

name, case_file, device, members = sys.argv[1:]
if name.endswith("one core"):  # before any library starts its threads
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import numpy as np  # noqa: E402
from peers.contenders import CONTENDERS  # noqa: E402

ERROR = 1e-6  # of a trajectory's peak


def answer(**facts):
    print(json.dumps(facts), flush=True)


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def main():
    saved = np.load(case_file)
    case, exact = json.loads(saved["case"].item()), saved["exact"]
    table = np.ascontiguousarray(saved["table"][:, : int(members)])
    exact = exact[: table.shape[1]]
    sample = np.ascontiguousarray(table[:, : len(exact)])

    def error(found):
        return float(np.max(np.abs(found[: len(exact)] - exact).max(axis=1) / exact.max(axis=1)))

    make, settings = CONTENDERS[name]
    run, building = timed(make, case, device)
    first = timed(run, sample, settings[0])[1]
    compiling = building + max(0.0, first - timed(run, sample, settings[0])[1])
    setting = next(s for s in settings if error(run(sample, s)) < ERROR)
    answer(setting=setting, error=error(run(table, setting)), compile_seconds=compiling)
    for _ in sys.stdin:
        answer(seconds=timed(run, table, setting)[1])


main()
