"""What the benchmarks share: options, a clean environment for each process, and the record."""

import argparse
import json
import os
import platform
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

# Taken before hivjax is imported, so that peers inherit none of its settings.
CLEAN = dict(os.environ)


def parser(description):
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    options.add_argument("--out", type=Path, default=Path("benchmark-results"))
    return options


def use(device):
    """Make it this process's default device. Call it before JAX has computed anything."""
    import jax

    from hivjax import InputError
    from hivjax.ensembles.devices import kind_of

    if device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    try:
        kind_of(device)
    except InputError as error:
        sys.exit(str(error))


def measured(words, cache):
    """The time and peak memory of a hivjax command. A fit that has not converged still counts."""
    command, start = [sys.executable, "-m", "hivjax", *map(str, words)], time.perf_counter()
    process = subprocess.Popen(
        command, env=CLEAN | {"HIVJAX_COMPILE_CACHE": str(cache)}, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, 3):
        sys.exit(f"{' '.join(command)} failed.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"seconds": time.perf_counter() - start, "peak_gb": peak / 1e9}


def record(options, name, results, figure=None):
    from hivjax import runtime

    options.out.mkdir(parents=True, exist_ok=True)
    stem = f"{name}-{options.device}-jax{version('jax')}"
    machine = {"device": options.device, "cores": runtime.cores(), "machine": platform.machine()}
    versions = {package: version(package) for package in ("jax", "diffrax", "numpy")}
    text = json.dumps(machine | {"versions": versions, "results": results}, indent=2)
    (options.out / f"{stem}.json").write_text(text + "\n")
    if figure is not None:
        from hivjax.report.style import styled

        with styled():
            figure.savefig(options.out / f"{stem}.png", dpi=120)
    print(f"Wrote {options.out / stem}.json")
