"""`hivjax info`."""

from importlib.metadata import PackageNotFoundError, version

import typer

from hivjax import runtime
from hivjax.cli import terminal


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Models")(info)


def info() -> None:
    """Show the devices, the compile cache and the versions that were found."""
    from hivjax.ensembles import devices
    from hivjax.report.folder import package_versions

    gpus = [
        f"{gpu.device_kind} ({devices.memory_bytes(gpu) / 1e9:.1f} GB usable)"
        for gpu in devices.found("cuda")
    ]
    facts = {
        "Default device": devices.kind_of(None),
        "CPU": f"{runtime.cores()} cores, {runtime.memory_bytes() / 1e9:.1f} GB of memory",
        "CUDA": "; ".join(gpus)
        or "none found (it needs an NVIDIA GPU and hivjax[cuda13] or [cuda12])",
        "Cluster": _cluster(),
        "Compile cache": _cache(),
        "Versions": ", ".join(f"{name} {number}" for name, number in package_versions().items()),
    }
    for label, fact in facts.items():
        terminal.say(f"{label:<16}{fact}")


def _cluster() -> str:
    try:
        return f"Dask distributed {version('distributed')}"
    except PackageNotFoundError:
        return "not installed (it needs hivjax[cluster])"


def _cache() -> str:
    if (folder := runtime.cache_folder()) is None:
        return f"off ({runtime.CACHE_VARIABLE} names a writable folder for it)"
    sizes = [entry.st_size for entry in runtime.cache_entries(folder).values()]
    return f"{folder} ({len(sizes)} programs, {sum(sizes) / 1e6:.0f} MB)"
