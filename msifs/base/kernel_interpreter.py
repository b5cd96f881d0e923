"""Kernels without compiling, for `NUMBA_DISABLE_JIT`.

Plain Python would give other values: NumPy keeps a narrow type where numba widens it, and takes a signed and an
unsigned number for a float. So each operator in a kernel's source becomes a call that follows numba's rules.
"""

import ast
import inspect
import math
import operator
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    **{"Add": operator.add, "Sub": operator.sub, "Mult": operator.mul, "Div": operator.truediv},
    **{"FloorDiv": operator.floordiv, "Mod": operator.mod, "Pow": operator.pow},
    **{"LShift": operator.lshift, "RShift": operator.rshift},
    **{"BitAnd": operator.and_, "BitOr": operator.or_, "BitXor": operator.xor},
}
# NumPy's own differs from the C library's in the last bit.
_NUMPY = SimpleNamespace(**vars(np) | {"exp": lambda power: np.float64(math.exp(power))})


def interpreted(function: Any) -> Callable[..., Any]:
    lines, first = inspect.getsourcelines(function)
    tree: Any = ast.increment_lineno(ast.parse("".join(lines)), first - 1)
    tree.body[0].decorator_list = []
    names = {name: _typed(value) for name, value in function.__globals__.items()}
    names |= {"np": _NUMPY, "_operate": _operate, "_typed": _typed}
    exec(compile(ast.fix_missing_locations(_Rewriter().visit(tree)), inspect.getfile(function), "exec"), names)
    rewritten = np.errstate(all="ignore")(names[function.__name__])
    return lambda *arguments: rewritten(*map(_typed, arguments))


def _typed(value: Any) -> Any:
    """Beside a float32, NumPy would round one of Python's floats."""
    return np.float64(value) if type(value) is float else value


def _operate(name: str, left: Any, right: Any) -> Any:
    if name == "Pow" and isinstance(right, int | np.integer):
        product = math.prod([left] * abs(int(right)))
        return product if right >= 0 else np.float64(1) / product
    common: Any = np.int64
    if isinstance(left, float | np.floating) or isinstance(right, float | np.floating) or name == "Div":
        common = np.float32 if isinstance(left, np.float32) and isinstance(right, np.float32) else np.float64
    elif name.startswith("Bit") and isinstance(left, bool | np.bool) and isinstance(right, bool | np.bool):
        common = np.bool
    elif isinstance(left, np.unsignedinteger) and (
        name.endswith("Shift") or isinstance(right, np.unsignedinteger | np.bool)
    ):
        common = np.uint64
    return _OPERATORS[name](np.array(left).astype(common)[()], np.array(right).astype(common)[()])


class _Rewriter(ast.NodeTransformer):
    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        return _call("_typed", node) if isinstance(node.value, float) else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.left, ast.Constant) and isinstance(node.right, ast.Constant):
            return node  # Python works this out before numba sees it
        name = ast.Constant(type(node.op).__name__)
        return _call("_operate", name, self.visit(node.left), self.visit(node.right))

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.AST:
        old = ast.parse(ast.unparse(node.target), mode="eval").body
        return ast.copy_location(self.visit(ast.Assign([node.target], ast.BinOp(old, node.op, node.value))), node)


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])
