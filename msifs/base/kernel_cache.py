"""numba's cache on disk, made quick to load and safe to fail: what is damaged or cannot be written is compiled.

Imports numba.
"""

import pickle
import zlib
from contextlib import suppress
from typing import Any

from llvmlite import binding
from numba.core import caching, event, serialize
from numba.core.runtime import rtsys

from msifs.base import activity

_VERSION = 2  # of what is saved, and of how kernel_compiler.py makes it


class _CheckedFile:
    """numba would run damaged machine code, or, after two processes wrote at once, that for other types."""

    def __init__(self, plain: Any) -> None:
        self._plain, self.flush = plain, plain.flush

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # a damaged pickle fails in many ways
            own_key, checksum, data = self._plain.load(key)
            if own_key == key and checksum == zlib.crc32(data):
                return pickle.loads(data)
        return None

    def save(self, key: Any, compiled: Any) -> None:
        data = serialize.dumps(compiled)
        try:
            self._plain.save(key, (key, zlib.crc32(data), data))
        except Exception:  # its index may be damaged
            self._plain.flush()
            self._plain.save(key, (key, zlib.crc32(data), data))


class _Cache(caching.FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFile(self._cache_file)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba's own begins by importing all that it needs to compile."""
        if not (found := self._cache_file.load(self._index_key(signature, context.codegen()))):
            return None
        symbols, compiled = found
        for prepare in (lambda: None, lambda: rtsys.initialize(context), context.refresh):
            prepare()
            if all(map(binding.address_of_symbol, symbols)):  # LLVM would end the process for a missing one
                return self._impl.rebuild(context, compiled)
        return None

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return _VERSION, super()._index_key(signature, codegen)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            if self._impl.check_cachable(compiled):
                self._impl.locator.ensure_cache_path()
                key = self._index_key(signature, compiled.codegen)
                self._cache_file.save(key, (_needed_symbols(compiled.library), self._impl.reduce(compiled)))


class _Notice(event.Listener):
    """numba compiles one function at a time, and those that it calls within that."""

    def __init__(self) -> None:
        self.count = 0
        self._tasks: list[activity.Task] = []

    def on_start(self, compiling: Any) -> None:
        if _is_ours(compiling):
            self.count += 1
            self._tasks.append(activity.Task(activity.COMPILING, 0))

    def on_end(self, compiling: Any) -> None:
        if _is_ours(compiling):
            self._tasks.pop().end()


def attach(dispatcher: Any) -> None:
    with suppress(RuntimeError, OSError):  # no folder is writable, so every process compiles
        dispatcher._cache = _Cache(dispatcher.py_func)


def _needed_symbols(library: Any) -> list[str]:
    module = library._final_module
    names = [each.name for each in (*module.functions, *module.global_variables) if each.is_declaration]
    return [name for name in names if binding.address_of_symbol(name)]  # the others are LLVM's instructions


def _is_ours(compiling: Any) -> bool:
    return str(compiling.data["dispatcher"].py_func.__module__).startswith("msifs.")


notice = _Notice()
event.register("numba:compile", notice)
