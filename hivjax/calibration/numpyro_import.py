"""numpyro, imported in a way that survives ArviZ.

ArviZ 1 puts a lazy stand-in for numpyro into `sys.modules`. If a submodule is then imported before
the package, Python runs that submodule twice, and its second copy lacks attributes that numpyro
needs. So the package is loaded first here, and a copy that was damaged earlier is repaired.

numpyro is slow to import, and a fit that finds its programs in the cache does not need it. Import
this module only inside functions.
"""

import sys

import numpyro

dist = numpyro.distributions  # reading an attribute makes a lazy stand-in load the whole package

__all__ = ["dist", "numpyro"]


def _attach_submodules() -> None:
    for name, module in list(sys.modules.items()):
        parent, _, child = name.rpartition(".")
        if name.startswith("numpyro.") and parent in sys.modules:
            vars(sys.modules[parent]).setdefault(child, module)


_attach_submodules()
