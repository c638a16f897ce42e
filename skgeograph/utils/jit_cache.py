"""The disk cache of compiled functions: keyed by their sources, and never a cause of failure.

numba checks only the file that defines a function, so code and constants that it took from
another file would survive an upgrade. Here the name of a cache file carries a digest of the
function's module, of every module of the package that this imports, directly or not, and of the
versions of the package and of numba.
"""

import hashlib
import pickle
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.core.caching import FunctionCache, NullCache

# A full or read-only disk, no writable folder at all (RuntimeError), or a truncated file.
CACHE_FAILURES = (OSError, RuntimeError, EOFError, pickle.UnpicklingError)

# Within the package all imports are relative, which tests/test_layers.py checks. A pattern finds
# them a hundred times faster than the parser would.
_RELATIVE_IMPORT = re.compile(r"from (\.+)([\w.]*) import (\([^)]*\)|.*)")
_VERSION = re.compile(r"^__version__ = .*", re.MULTILINE)
_DIGEST_LENGTH = 12

# A module's path within the package, without the suffix: ("engine", "__init__"), for example.
ModulePath = tuple[str, ...]

_ROOT = Path(__file__).parents[1]
# Read on import: a later upgrade on disk must not give its key to the code that is loaded.
# Systems and editors leave files that are no modules, such as "._jit.py" on a network drive.
_SOURCES: dict[ModulePath, str] = {
    parts: path.read_text(encoding="utf-8")
    for path in _ROOT.rglob("*.py")
    if all(map(str.isidentifier, parts := path.relative_to(_ROOT).with_suffix("").parts))
}


def _find(parts: ModulePath) -> ModulePath | None:
    """The file of the module or package with this dotted name."""
    return next((path for path in (parts, (*parts, "__init__")) if path in _SOURCES), None)


def _imports(module: ModulePath) -> Iterator[ModulePath]:
    """The package's modules that `module` imports."""
    for dots, name, members in _RELATIVE_IMPORT.findall(_SOURCES[module]):
        base = (*module[: -len(dots)], *filter(None, name.split(".")))
        for member in re.findall(r"(\w+)(?: as \w+)?", members):
            imported = _find((*base, member)) or _find(base)
            if imported is not None:
                yield imported


def dependencies(module_name: str) -> set[ModulePath]:
    """The module of this dotted name, and all of the package that it imports, directly or not."""
    start = _find(tuple(module_name.split(".")[1:]))
    found: set[ModulePath] = set()
    pending = [] if start is None else [start]
    while pending:
        module = pending.pop()
        if module not in found:
            found.add(module)
            pending.extend(_imports(module))
    return found


@cache
def _source_digest(module_name: str) -> str:
    versions = [numba.__version__, *_VERSION.findall(_SOURCES.get(("__init__",), ""))]
    sources = [_SOURCES[module] for module in sorted(dependencies(module_name))]
    return hashlib.sha256("\0".join(versions + sources).encode()).hexdigest()[:_DIGEST_LENGTH]


def keyed_by_sources(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of `function` whose qualified name, which names its cache files, ends in the digest.

    Separate files are safer than a key within one index. numba writes the index before the code,
    so after a failed write a fresh index would point to the old code.
    """
    copy = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    copy.__qualname__ = f"{function.__qualname__}.{_source_digest(function.__module__)}"
    return copy


class DiskCache:
    """What a numba dispatcher needs of a cache. Any failure counts as a miss.

    The disk is first touched when the function is called, which keeps importing fast.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @cached_property
    def _files(self) -> Any:
        try:
            return FunctionCache(keyed_by_sources(self._function))
        except CACHE_FAILURES:
            return NullCache()

    @property
    def cache_path(self) -> str | None:
        """The folder of the files, or None if no folder is writable."""
        return self._files.cache_path

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        """The compiled function for this signature, or None."""
        try:
            return self._files.load_overload(signature, target_context)
        except CACHE_FAILURES:
            self.flush()  # A damaged index would also keep the fresh code from being saved.
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Save a compiled function, in place of those compiled from other sources."""
        with suppress(*CACHE_FAILURES):
            self._remove_stale_files()
            self._files.save_overload(signature, compiled)

    def flush(self) -> None:
        """Forget all signatures."""
        with suppress(*CACHE_FAILURES):
            self._files.flush()

    def _remove_stale_files(self) -> None:
        if self.cache_path is None:
            return
        function = self._function
        prefix = f"{Path(function.__code__.co_filename).stem}.{function.__qualname__}"
        digest = _source_digest(function.__module__)
        for path in Path(self.cache_path).glob(f"{prefix}.*.nb[ic]"):
            if digest not in path.name:
                path.unlink(missing_ok=True)
