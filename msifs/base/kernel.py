"""`@kernel`: a numba function that releases the GIL, is cached on disk, and imports numba only when first called.

A user's first run waits while kernels compile, so:

- Write plain loops. `np.diff`, a sort or the `max` of an array each add seconds, and an array expression is refused.
- Let the caller allocate. A kernel that does is compiled with reference counts, and must say if it returns an array.
- Each new combination of argument types is compiled anew. So is a read-only or strided array in place of a plain one.
- A kernel that another calls is compiled as part of that one. Keep both in one file: the cache watches the caller's.
"""

import functools
import sys
import threading
from collections.abc import Callable
from typing import Any

from msifs.base import system

Number = Any  # a scalar in a kernel, whose width numba infers
_lock = threading.RLock()


def load_numba() -> Any:
    """Before any import from it: its import fails when two threads begin at different modules."""
    with _lock, system.without_collecting():
        import numba

    return numba


def is_interpreted() -> bool:
    """Whether `NUMBA_DISABLE_JIT` is set."""
    return bool(load_numba().config.DISABLE_JIT)


def has_compiled() -> bool:
    """Whether this process had to, as on the first use after installing."""
    module = sys.modules.get("msifs.base.kernel_cache")
    return bool(module and getattr(module, "notice", None) and module.notice.count)


class _Instruction:
    """One of the processor's, for use in kernels. `count` does the same in Python, given a word and its width."""

    def __init__(self, name: str, count: Callable[[int, int], int]) -> None:
        self._name, self._count = name, count

    def __call__(self, word: Number) -> Number:
        width = 8 * word.itemsize
        return type(word)(self._count(int(word) % 2**width, width))

    @functools.cached_property
    def _numba_type_(self) -> Any:
        from msifs.base import kernel_compiler

        return kernel_compiler.instruction(self._name)


leading_zeros = _Instruction("ctlz", lambda word, width: width - word.bit_length())
trailing_zeros = _Instruction("cttz", lambda word, width: (word & -word).bit_length() - 1 if word else width)


class kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._compiled: Any = None

    def __call__(self, *arguments: Any) -> Any:
        return (self._compiled or self._compile())(*arguments)

    @functools.cached_property
    def _numba_type_(self) -> Any:
        """Lets one kernel call another."""
        from msifs.base import kernel_compiler

        return kernel_compiler.helper(self._function)

    def _compile(self) -> Any:
        with _lock:
            if self._compiled is None and is_interpreted():
                from msifs.base import kernel_interpreter

                self._compiled = kernel_interpreter.interpreted(self._function)
            elif self._compiled is None:
                from msifs.base import kernel_compiler

                self._compiled = kernel_compiler.dispatcher(self._function)
        return self._compiled
