"""The version of this package, and the versions of its environment that a result records."""

import platform
from collections.abc import Mapping
from functools import cache

VERSION = "0.4.0"


@cache
def get_versions() -> Mapping[str, str]:
    """Return the versions of this package, of Python, and of the libraries that can affect the numbers, by name."""
    from importlib.metadata import version  # This module is slow to import.

    libraries = {name: version(name) for name in ("torch", "pytorch-lightning", "numpy", "pandas")}
    return {"srm-lightning": VERSION, "python": platform.python_version(), **libraries}
