import subprocess
import sys

import pytest

SCRIPT = """
import sys
from hivjax.cli import startup
{before}
startup.speed_up_startup(needs_dask=False)
{after}
"""


def printed(after, before=""):
    script = SCRIPT.format(before=before, after=after)
    return subprocess.check_output([sys.executable, "-c", script], text=True).strip()


def test_xarray_works_without_importing_dask():
    use = "import xarray; print(xarray.DataArray([1, 2], {'x': [3, 4]}).sel(x=4).item())"
    assert printed(f"{use}; print('dask.base' in sys.modules)").split() == ["2", "False"]


@pytest.mark.parametrize(("release", "hidden"), [("2026.9.0", "True"), ("2026.12.0", "False")])
def test_dask_is_hidden_only_from_an_xarray_that_would_import_it(release, hidden):
    assert (
        printed("print('dask' in sys.modules)", f"startup.version = lambda _: '{release}'")
        == hidden
    )
