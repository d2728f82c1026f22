"""Hand-written code against the library that could replace it, in one run.

The hand-written code stays only if the library makes a whole command over 10% slower.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import recording

# The fit is run twice, and the second is timed, so that compilation does not count.
FIT = """
import time, hivjax
from hivjax.solvers import fixed_step
{patch}
for _ in range(2):
    start = time.perf_counter()
    hivjax.fit(regions="MWI")
print(time.perf_counter() - start)
"""
USE_DIFFRAX = "fixed_step.is_plain = lambda: True"

WRITE = """
import sys, time, hivjax, xarray
from pathlib import Path
from hivjax.netcdf import write_netcdf
fit = hivjax.load(sys.argv[1])
groups = {{"posterior": fit.posterior, "prior": fit.prior, "sample_stats": fit.sample_stats}}
path, start = Path(sys.argv[2], "posterior.nc"), time.perf_counter()
{write}
print(time.perf_counter() - start)
"""
OUR_WRITER = "write_netcdf(path, groups)"
XARRAYS_WRITER = "xarray.DataTree.from_dict(groups).to_netcdf(path, engine='h5netcdf')"
STORED_FIT = Path(__file__).parents[1] / "tests" / "data" / "fits_v2" / "sampled"


def seconds(code, *arguments, **settings):
    environment = recording.CLEAN | {"HIVJAX_COMPILE_CACHE": "off"} | settings
    command = [sys.executable, "-c", code, *arguments]
    return float(subprocess.check_output(command, env=environment).split()[-1])


def main():
    options = recording.parser(__doc__).parse_args()
    results = {
        "fit": seconds(FIT.format(patch="")),
        "fit with diffrax's fixed steps": seconds(FIT.format(patch=USE_DIFFRAX)),
        "fit on plain JAX": seconds(FIT.format(patch=""), HIVJAX_PLAIN_JAX="1"),
    }
    for name, write in (("netCDF", OUR_WRITER), ("netCDF by xarray", XARRAYS_WRITER)):
        with tempfile.TemporaryDirectory() as folder:
            results[name] = seconds(WRITE.format(write=write), STORED_FIT, folder)
    for name, value in results.items():
        print(f"{name}: {value:.3g} s")
    recording.record(options, "libraries", results)


if __name__ == "__main__":
    main()
