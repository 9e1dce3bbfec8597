"""Finding a user's class or function from its name, and the name from the object.

A name is `package.module.Name`, `package.module:Name` or `path/to/file.py:Name`.
"""

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from srm_lightning.errors import InputError
from srm_lightning.migrations import find_current_module

# Stands in a saved config for an argument that can't be written down, and stops a rerun until it is filled in.
UNRECORDED = "(given in Python, and not recorded)"


def split_name(name: str) -> tuple[str, str]:
    """The module or file, and the name inside it.

    >>> split_name("torch.optim.SGD"), split_name("my/laws.py:Uniform")
    (('torch.optim', 'SGD'), ('my/laws.py', 'Uniform'))
    """
    module, _, inner = name.rpartition(":" if ":" in name else ".")
    return module, inner


def name_of(code: Any) -> str:
    """The name of a class or a function, or of an object's class."""
    named = code if hasattr(code, "__qualname__") else type(code)
    module = sys.modules.get(named.__module__)
    # A module that was found beside a config can't be imported by its name alone.
    home = module.__file__ if module is not None and named.__module__.startswith(_FROM_FILE) else named.__module__
    return f"{home}:{named.__qualname__}"


def unrecorded_arguments(code: Any, skip: int = 0) -> dict[str, Any]:
    """The named arguments of a class or a function, after the first `skip`, each marked as unknown."""
    function = code.__init__ if isinstance(code, type) else code  # type: ignore[misc]
    parameters = inspect.signature(function).parameters.values()
    skip += isinstance(code, type)
    named = [each.name for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    return dict.fromkeys(named[skip:], UNRECORDED)


def require_recorded(arguments: dict[str, Any], key: str) -> None:
    for name, value in arguments.items():
        if UNRECORDED in repr(value):
            raise InputError(f"{key}.{name} was given in Python and not recorded. Fill it in.")


def anchored(name: str, folder: Path) -> str:
    """`name` with the whole path of its file, if that is in `folder`."""
    module, inner = split_name(name)
    stem = module.replace(".", "/")
    for file in [module] if module.endswith(".py") else [f"{stem}.py", f"{stem}/__init__.py"]:
        if module and (folder / file).is_file():
            return f"{folder / file}:{inner}"
    return name


@contextmanager
def blaming(key: str, name: str) -> Iterator[None]:
    """Whatever the user's code raises inside becomes one message that names the config's key."""
    try:
        yield
    except Exception as error:
        detail = " ".join(str(error).split())
        raise InputError(f"{key}: can't build {name}: {type(error).__name__}: {detail}") from error


def import_object(name: str, key: str) -> Any:
    """The class or function of this name. Importing its module runs that module's code."""
    module, inner = split_name(name)
    if not module or not inner:
        raise InputError(f"{key} should be module.Name, module:Name or file.py:Name; got {name!r}.")
    with blaming(key, name):
        home = (
            _import_file(Path(module))
            if module.endswith(".py")
            else importlib.import_module(find_current_module(module, inner))
        )
        return reduce(getattr, inner.split("."), home)


def already_imported(name: str) -> Any:
    """The object of this name if its module is loaded, or else None. It runs no code."""
    module, inner = split_name(name)
    found: Any = (
        _loaded_from(Path(module)) if module.endswith(".py") else sys.modules.get(find_current_module(module, inner))
    )
    for part in inner.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    return found


_FROM_FILE = "_srm_custom_"


def _loaded_from(file: Path) -> ModuleType | None:
    candidates = (sys.modules.get(name) for name in (f"{_FROM_FILE}{file.stem}", file.stem))
    return next((each for each in candidates if getattr(each, "__file__", None) == str(file)), None)


def _import_file(file: Path) -> ModuleType:
    """The file's neighbours can be imported meanwhile. A file that has moved is looked for by its module's name."""
    root, parts = file.parent, [] if file.stem == "__init__" else [file.stem]
    while (root / "__init__.py").is_file() and root.name.isidentifier():
        root, parts = root.parent, [root.name, *parts]
    if not file.is_file():
        if importlib.util.find_spec(file.stem) is None:
            raise FileNotFoundError(f"there is no file {file}, and no module {file.stem} on Python's path")
        return importlib.import_module(file.stem)
    with importing_from(root, file.parent):
        return _run_file(file, file.read_bytes()) if root == file.parent else importlib.import_module(".".join(parts))


@contextmanager
def importing_from(*folders: Path) -> Iterator[None]:
    """Inside, modules are looked for in these folders first."""
    paths = [str(folder.absolute()) for folder in folders]
    sys.path[:0] = paths
    try:
        yield
    finally:
        for path in paths:
            sys.path.remove(path)


@lru_cache(maxsize=32)
def _run_file(file: Path, source: bytes) -> ModuleType:
    """Once for each content, so that the parts from one file share one module. Its name can shadow no other."""
    module = sys.modules[f"{_FROM_FILE}{file.stem}"] = ModuleType(f"{_FROM_FILE}{file.stem}")
    module.__file__ = str(file)
    exec(compile(source, file, "exec"), vars(module))
    return module
