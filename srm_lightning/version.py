"""The versions that a result records."""

import platform
from collections.abc import Mapping
from functools import cache

VERSION = "0.3.0"


@cache
def versions() -> Mapping[str, str]:
    """Of this package, of Python, and of the libraries that bear on the numbers."""
    from importlib.metadata import version  # slow to import

    libraries = {name: version(name) for name in ("torch", "pytorch-lightning", "numpy", "pandas")}
    return {"srm-lightning": VERSION, "python": platform.python_version(), **libraries}
