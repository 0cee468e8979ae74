"""How loops are compiled, cached and announced.

Compiled loops never allocate: callers pass scratch arrays. That lets us switch off numba's reference
counts, whose atomic updates on shared arrays would make threads wait for each other.
"""

import contextlib
import functools
import hashlib
import pickle
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, event, serialize

from .._errors import warn

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


class _Announcer(event.Listener):
    """Says once that our loops are compiling. Loading from the cache raises no such event."""

    def __init__(self) -> None:
        self.loops: set[Any] = set()
        self.cached = True

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] not in self.loops:
            return
        self.loops.clear()
        if not self.cached:
            warn(
                "gpytorch-kolesky can write to neither its own folder nor your cache folder, so it "
                "compiles anew in every process. Set NUMBA_CACHE_DIR to a writable folder.",
                RuntimeWarning,
            )
        elif sys.stderr is not None and sys.stderr.isatty():
            print("gpytorch-kolesky: compiling for this machine; later runs skip this.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


_announcer = _Announcer()
event.register("numba:compile", _announcer)


class _CheckedFiles(caching.IndexDataCacheFile):
    """One loop's cache, in which a damaged file counts as missing, and so is written anew.

    A power cut can leave a file empty, or with a page of zeros. Within machine code that would load, and
    crash, so each entry has a checksum.
    """

    def _load_index(self) -> dict[Any, str]:
        with contextlib.suppress(Exception):  # Damaged pickles fail in any way at all.
            return {key: name for key, name in super()._load_index().items() if name.isprintable()}
        return {}

    def save(self, key: Any, data: Any) -> None:
        content = serialize.dumps((key, data))
        with contextlib.suppress(OSError):  # With a full disk the loop still runs.
            super().save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: Any) -> Any:
        with contextlib.suppress(Exception):
            checksum, content = super().load(key)
            if checksum == hashlib.sha256(content).digest():
                own, data = pickle.loads(content)
                return data if own == key else None
        return None


def inner(function: Callable[..., Any]) -> Any:
    """A loop that only other compiled loops call. Inlined, since a call copies every array's header."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, "forceinline": True}
    return numba.njit(function, **options)


@functools.cache
def _source_and_imports(path: Path) -> tuple[bytes, list[Path]]:
    """The bytes of a file of this package, and the files of the package that it imports."""
    source, imports = path.read_bytes(), []
    for up, module, names in re.findall(r"^from (\.+)([\w.]*) import (\([^)]*|.*)", source.decode(), re.M):
        target = path.parents[len(up) - 1].joinpath(*module.split("."))
        imports += [target.with_suffix(".py"), target / "__init__.py"]
        imports += [target / f"{name}.py" for name in re.findall(r"\w+", names)]
    return source, [each for each in imports if each.is_file()]


@functools.cache
def _digest_of_sources(path: Path) -> str:
    """A hash of a file and of all that it imports, in turn: their loops and constants are compiled in."""
    reached = [path]
    for each in reached:
        reached += [new for new in dict.fromkeys(_source_and_imports(each)[1]) if new not in reached]
    return hashlib.sha256(b"".join(_source_and_imports(each)[0] for each in reached)).hexdigest()[:16]


def compiled(function: Callable[..., Any]) -> Any:
    """A loop that Python calls. Cached beside the source, or else in the user's cache folder."""
    # numba watches only the loop's own file, but it names the cached code after the loop.
    function.__qualname__ += f"_{_digest_of_sources(Path(function.__code__.co_filename))}"
    try:
        loop: Any = numba.njit(function, cache=True, **_OPTIONS)
        if loop is not function:  # as it is under NUMBA_DISABLE_JIT
            loop._cache._cache_file.__class__ = _CheckedFiles
    except RuntimeError:  # numba found no folder that it may write to
        loop = numba.njit(function, **_OPTIONS)
        _announcer.cached = False
    _announcer.loops.add(loop)
    return loop
