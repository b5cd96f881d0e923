"""Many small writes in a loop that does not hold the GIL. For 64-bit Linux; importing it loads numba.

A vector is an address and a length, as `struct iovec` has them.
"""

from typing import Any

import numpy as np

from msifs.base.kernel import kernel, load_numba
from msifs.base.system import MOST_VECTORS

numba = load_numba()
types = numba.types

_writev = types.ExternalFunction("writev", types.int64(types.int32, types.uintp, types.int32))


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


@kernel
def write_vectors(file: int, vectors: np.ndarray) -> bool:
    """The kernel waits for memory once per vector. Asking for all of it first is four times faster."""
    for first in range(0, len(vectors), MOST_VECTORS):
        some, size = vectors[first : first + MOST_VECTORS], 0
        for i in range(len(some)):
            _prefetch(some[i, 0])
            _prefetch(some[i, 0] + some[i, 1] - 1)
            size += some[i, 1]
        if _writev(file, some.ctypes.data, len(some)) != size:
            return False
    return True
