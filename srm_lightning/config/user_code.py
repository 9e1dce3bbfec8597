"""Importing a user's class or function by its name, and finding that name from the object.

A name has the form `package.module.Name`, `package.module:Name` or `path/to/file.py:Name`.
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

# A saved config has this in place of an argument that YAML cannot hold. It stops a rerun until the user replaces it.
UNRECORDED = "(given in Python, and not recorded)"
# A module that is loaded from a file has this prefix in `sys.modules`, so that it cannot shadow another module.
_FILE_MODULE_PREFIX = "_srm_custom_"


def import_object(name: str, key: str) -> Any:
    """Import and return the class or function with this name. This runs the code of its module.

    Args:
        name: The name, with its module or file.
        key: The config key that holds the name, for error messages.

    Raises:
        InputError: If the name is malformed, or the import fails.
    """
    module_name, qualified_name = split_name(name)
    if not module_name or not qualified_name:
        raise InputError(f"{key} should be module.Name, module:Name or file.py:Name; got {name!r}.")
    with wrap_user_errors(key, name):
        if module_name.endswith(".py"):
            module = _import_file(Path(module_name))
        else:
            module = importlib.import_module(find_current_module(module_name, qualified_name))
        return reduce(getattr, qualified_name.split("."), module)


def find_imported_object(name: str) -> Any:
    """Return the object with this name if its module is already loaded, or else None. This runs none of its code."""
    module_name, qualified_name = split_name(name)
    target: Any
    if module_name.endswith(".py"):
        target = _find_loaded_module(Path(module_name))
    else:
        target = sys.modules.get(find_current_module(module_name, qualified_name))
    for attribute in qualified_name.split("."):
        target = getattr(target, "__dict__", {}).get(attribute)
    return target


def get_import_name(target: Any) -> str:
    """Return the name by which `import_object` finds a class, a function, or the class of an instance."""
    definition = target if hasattr(target, "__qualname__") else type(target)
    module = sys.modules.get(definition.__module__)
    if module is not None and definition.__module__.startswith(_FILE_MODULE_PREFIX):
        # A module that was loaded from a file cannot be imported by its name.
        return f"{module.__file__}:{definition.__qualname__}"
    return f"{definition.__module__}:{definition.__qualname__}"


def split_name(name: str) -> tuple[str, str]:
    """Split a name into its module or file, and the qualified name inside it.

    Example:
        >>> split_name("torch.optim.SGD"), split_name("my/laws.py:Uniform")
        (('torch.optim', 'SGD'), ('my/laws.py', 'Uniform'))
    """
    separator = ":" if ":" in name else "."
    module_name, _, qualified_name = name.rpartition(separator)
    return module_name, qualified_name


def resolve_local_module(name: str, folder: Path) -> str:
    """Return a name as `folder/file.py:Name` if its module is a file in the folder, and otherwise unchanged."""
    module_name, qualified_name = split_name(name)
    if not module_name:
        return name
    stem = module_name.replace(".", "/")
    candidates = [module_name] if module_name.endswith(".py") else [f"{stem}.py", f"{stem}/__init__.py"]
    for file in candidates:
        if (folder / file).is_file():
            return f"{folder / file}:{qualified_name}"
    return name


def mark_arguments_unrecorded(target: Any, skip: int = 0) -> dict[str, Any]:
    """Return a dictionary that maps each named parameter of a class or a function to `UNRECORDED`.

    Args:
        target: A function, or a class, whose `__init__` is then used without `self`.
        skip: The number of leading parameters to leave out.
    """
    function = target
    if isinstance(target, type):
        function = target.__init__  # type: ignore[misc]
        skip += 1
    named_kinds = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    parameters = inspect.signature(function).parameters.values()
    names = [parameter.name for parameter in parameters if parameter.kind in named_kinds]
    return dict.fromkeys(names[skip:], UNRECORDED)


def require_recorded(arguments: dict[str, Any], key: str) -> None:
    """Check that no argument under the config's `key` contains the placeholder `UNRECORDED`.

    Raises:
        InputError: If one does.
    """
    for name, value in arguments.items():
        if UNRECORDED in repr(value):
            raise InputError(f"{key}.{name} was given in Python and not recorded. Fill it in.")


@contextmanager
def wrap_user_errors(key: str, name: str) -> Iterator[None]:
    """Convert any exception inside the block to an `InputError` that names the config's key and the user's class."""
    try:
        yield
    except Exception as error:
        detail = " ".join(str(error).split())
        raise InputError(f"{key}: can't build {name}: {type(error).__name__}: {detail}") from error


@contextmanager
def prepend_import_paths(*folders: Path) -> Iterator[None]:
    """Put folders at the front of `sys.path` for the duration of the block."""
    paths = [str(folder.absolute()) for folder in folders]
    sys.path[:0] = paths
    try:
        yield
    finally:
        for path in paths:
            sys.path.remove(path)


def _find_loaded_module(file: Path) -> ModuleType | None:
    """Return the module that has been loaded from a file, or None if there is none."""
    for module_name in (f"{_FILE_MODULE_PREFIX}{file.stem}", file.stem):
        module = sys.modules.get(module_name)
        if getattr(module, "__file__", None) == str(file):
            return module
    return None


def _import_file(file: Path) -> ModuleType:
    """Import a Python file, which may import other modules from its own folder.

    A file inside a package is imported as a module of that package. If the file no longer exists, a module with the
    same name is imported from Python's path.
    """
    root = file.parent
    name_parts = [] if file.stem == "__init__" else [file.stem]
    while (root / "__init__.py").is_file() and root.name.isidentifier():
        name_parts.insert(0, root.name)
        root = root.parent
    if not file.is_file():
        if importlib.util.find_spec(file.stem) is None:
            raise FileNotFoundError(f"there is no file {file}, and no module {file.stem} on Python's path")
        return importlib.import_module(file.stem)
    with prepend_import_paths(root, file.parent):
        if root == file.parent:
            return _run_file(file, file.read_bytes())
        return importlib.import_module(".".join(name_parts))


@lru_cache(maxsize=32)
def _run_file(file: Path, source: bytes) -> ModuleType:
    """Run the source of a file as a new module.

    The result is cached by content, so that all the parts from one file share one module until the file is edited.
    """
    module_name = f"{_FILE_MODULE_PREFIX}{file.stem}"
    module = ModuleType(module_name)
    module.__file__ = str(file)
    sys.modules[module_name] = module
    exec(compile(source, file, "exec"), vars(module))
    return module
