"""Short vectors that a kernel keeps in the processor's registers, with an entry for each state.

A recursion along a hidden Markov chain needs each step's result for the next, so the compiler
cannot vectorise it, and an array would send every step through memory. Each function here is
written first in NumPy, which says what it means, and then as the instructions that kernels use.
In a kernel, vectors can also be added and multiplied, by one another or by a float on the right.

A table is a C-ordered array of floats whose rows are as long as the vectors. No index is checked.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

Width = tuple[int, ...]
"""As many zeros as a vector has entries. A tuple's length is known when a kernel is compiled."""

_ENTRIES_IN_A_REGISTER = 4


def width_for(states: int) -> Width:
    """Room for so many states. It is rounded up, so that one kernel serves up to four."""
    return (0,) * (states + -states % _ENTRIES_IN_A_REGISTER)


def row(table: np.ndarray, index: int | np.integer, width: Width) -> np.ndarray:
    """A row of a table, as a vector."""
    return table[index, : len(width)].copy()


def put(table: np.ndarray, index: int | np.integer, vector: np.ndarray) -> None:
    """Write a vector into a row of a table."""
    table[index] = vector


def add_product(start: Any, left: Any, right: Any) -> Any:
    """start + left right, in one instruction if the processor has one. Also for three floats."""
    return start + left * right


def product(vector: np.ndarray, table: np.ndarray, extra: float) -> np.ndarray:
    """A row vector times a square table that has `extra` added to its diagonal."""
    return vector @ table + vector * extra


def total(vector: np.ndarray) -> float:
    """The sum of the entries."""
    return vector.sum()


def largest(vector: np.ndarray) -> float:
    """The largest entry."""
    return vector.max()


class _Vector(types.Type):
    def __init__(self, entries: int) -> None:
        self.entries = entries
        super().__init__(f"Vector({entries})")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.entries))


def _is_table(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.is_c_contig and kind.dtype == types.float64


def _arithmetic_type(left: Any, right: Any) -> Any:
    return left if isinstance(left, _Vector) and right in (left, types.float64) else None


def _add_product_type(start: Any, left: Any, right: Any) -> Any:
    return start if start == left and right in (left, types.float64) else None


# The type of each function's result, given those of its arguments; None refuses them.
_RESULTS: dict[Callable[..., Any], Callable[..., Any]] = {
    row: lambda table, index, width: _Vector(len(width)) if _is_table(table) else None,
    put: lambda table, index, vector: types.none if _is_table(table) else None,
    add_product: _add_product_type,
    product: lambda vector, table, extra: vector if _is_table(table) else None,
    total: lambda vector: types.float64,
    largest: lambda vector: types.float64,
    operator.add: _arithmetic_type,
    operator.mul: _arithmetic_type,
}


def _declare(function: Callable[..., Any]) -> None:
    type_callable(function)(lambda context: _RESULTS[function])


for _function in _RESULTS:
    _declare(_function)

_INDEX = ir.IntType(32)


def _rows(context: Any, builder: Any, kind: Any, table: Any, vector: Any) -> Callable[[Any], Any]:
    """A function from an index to the address of that row, for this type of `vector`."""
    data = context.make_array(kind)(context, builder, table).data

    def address(index: Any) -> Any:
        first = builder.gep(data, [builder.mul(index, index.type(vector.count))])
        return builder.bitcast(first, vector.as_pointer())

    return address


def _entries(builder: Any, vector: Any) -> list[Any]:
    return [builder.extract_element(vector, _INDEX(i)) for i in range(vector.type.count)]


def _repeated(builder: Any, number: Any, kind: Any) -> Any:
    """A vector of this kind with the number in every entry."""
    first = builder.insert_element(kind(ir.Undefined), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, kind.count)(None))


def _fused(builder: Any, start: Any, left: Any, right: Any) -> Any:
    """`add_product`. Unlike fastmath, this leaves the compiler no choice of which sums to fuse."""
    kind = left.type
    if right.type != kind:
        right = _repeated(builder, right, kind)
    name = (
        f"llvm.fmuladd.v{kind.count}f64" if isinstance(kind, ir.VectorType) else "llvm.fmuladd.f64"
    )
    function = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(kind, [kind] * 3), name
    )
    return builder.call(function, [left, right, start])


def _in_pairs(combine: Callable[[Any, Any], Any], values: list[Any]) -> Any:
    """Combine values as a tree, whose branches the processor can work on at once."""
    if len(values) == 1:
        return values[0]
    half = len(values) // 2
    return combine(_in_pairs(combine, values[:half]), _in_pairs(combine, values[half:]))


@lower_builtin(row, types.Array, types.Integer, types.BaseTuple)
def _row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (table, index, _), kind = arguments, context.get_value_type(signature.return_type)
    return builder.load(_rows(context, builder, signature.args[0], table, kind)(index), align=8)


@lower_builtin(put, types.Array, types.Integer, _Vector)
def _put(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    table, index, vector = arguments
    address = _rows(context, builder, signature.args[0], table, vector.type)
    builder.store(vector, address(index), align=8)
    return context.get_dummy_value()


@lower_builtin(add_product, types.Any, types.Any, types.Any)
def _add_product(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _fused(builder, *arguments)


@lower_builtin(product, _Vector, types.Array, types.Float)
def _product(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector, table, extra = arguments
    address = _rows(context, builder, signature.args[1], table, vector.type)
    # The rows go by turns into two sums, which the processor can work on at once.
    sums = [builder.fmul(vector, _repeated(builder, extra, vector.type))]
    for i, entry in enumerate(_entries(builder, vector)):
        factors = builder.load(address(_INDEX(i)), align=8)
        if i == 1:
            sums.append(builder.fmul(factors, _repeated(builder, entry, vector.type)))
        else:
            sums[i % 2] = _fused(builder, sums[i % 2], factors, entry)
    return _in_pairs(builder.fadd, sums)


@lower_builtin(total, _Vector)
def _total(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _in_pairs(builder.fadd, _entries(builder, arguments[0]))


@lower_builtin(largest, _Vector)
def _largest(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    def larger(first: Any, second: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", first, second), first, second)

    return _in_pairs(larger, _entries(builder, arguments[0]))


def _arithmetic(name: str, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    left, right = arguments
    if not isinstance(signature.args[1], _Vector):
        right = _repeated(builder, right, left.type)
    return getattr(builder, name)(left, right)


for _right in (_Vector, types.Float):
    lower_builtin(operator.add, _Vector, _right)(partial(_arithmetic, "fadd"))
    lower_builtin(operator.mul, _Vector, _right)(partial(_arithmetic, "fmul"))
