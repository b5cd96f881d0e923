"""Many reads of one file in a loop that does not hold the GIL. For 64-bit Linux; importing it loads numba.

A vector is an address and a length, as `struct iovec` has them.
"""

import mmap
import os
import sys
from contextlib import suppress
from typing import Any

import numpy as np

from msifs.base.kernel import kernel, load_numba

numba = load_numba()
types = numba.types

MOST_VECTORS = 1024  # in one system call

_signature = types.int64(types.int32, types.uintp, types.int32, types.int64)
_preadv, _pwritev = (types.ExternalFunction(name, _signature) for name in ("preadv", "pwritev"))


@numba.extending.intrinsic
def _prefetch(_: Any, address: Any) -> Any:
    """The processor's hint, which never faults."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> None:
        from llvmlite import ir

        pointer, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(hint, [builder.inttoptr(arguments[0], pointer), number(0), number(2), number(1)])

    return types.void(address), generate


def mapped(file: int, size: int) -> np.ndarray:
    whole = mmap.mmap(file, size, access=mmap.ACCESS_READ)
    if sys.platform == "linux":
        whole.madvise(mmap.MADV_RANDOM)
    return np.frombuffer(whole, np.uint8)


def copy_vectors(vectors: np.ndarray, out: np.ndarray) -> bool:
    """By way of the kernel, which answers a bad address with an error code."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError), open(os.memfd_create("msifs"), "rb", buffering=0) as sink:
            return _write_vectors(sink.fileno(), vectors) and os.preadv(sink.fileno(), [out.data], 0) == len(out)
    return False


@kernel
def read_calls(file: int, calls: np.ndarray) -> bool:
    """Rows of: the address of some vectors, their number, the place in the file, and the bytes expected."""
    for i in range(len(calls)):  # noqa: SIM110
        if _preadv(file, calls[i, 0], calls[i, 1], calls[i, 2]) != calls[i, 3]:
            return False
    return True


@kernel
def _write_vectors(file: int, vectors: np.ndarray) -> bool:
    """The kernel waits for memory once per vector. Asking for all of it first is four times faster."""
    place = 0
    for first in range(0, len(vectors), MOST_VECTORS):
        some, size = vectors[first : first + MOST_VECTORS], 0
        for i in range(len(some)):
            _prefetch(some[i, 0])
            _prefetch(some[i, 0] + some[i, 1] - 1)
            size += some[i, 1]
        if _pwritev(file, some.ctypes.data, len(some), place) != size:
            return False
        place += size
    return True
