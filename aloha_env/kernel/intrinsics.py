"""Single instructions for compiled code, written with Numba's public `intrinsic` decorator."""

from collections.abc import Callable, Sequence

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from aloha_env.kernel.jit import inlined
from aloha_env.units import jain_of_sums

# An intrinsic is given the types of its arguments. It returns its signature and a function that writes its code.
Definition = tuple[object, Callable[..., object]]
Operands = Sequence[ir.Value]

_BIT, _BYTE, _INT, _WORD = ir.IntType(1), ir.IntType(8), ir.IntType(32), ir.IntType(64)


def _define(signature: object, write: Callable[[ir.IRBuilder, Operands], object]) -> Definition:
    return signature, lambda context, builder, types, operands: write(builder, operands)


def _define_extreme(first: numba.types.Type, second: numba.types.Type, comparison: str) -> Definition:
    """Define the choice of `second` if the comparison `second` < `first` (or >) holds, and otherwise of `first`."""
    is_float = isinstance(first, numba.types.Float) or isinstance(second, numba.types.Float)
    number = numba.float64 if is_float else numba.int64

    def write(builder: ir.IRBuilder, operands: Operands) -> ir.Value:
        compare = builder.fcmp_ordered if is_float else builder.icmp_signed
        return builder.select(compare(comparison, operands[1], operands[0]), operands[1], operands[0])

    return _define(number(number, number), write)


# Numba compiles the built-in `min` and `max` anew for each kind of caller, which would be a tenth of the wait.
@intrinsic
def smaller(context: object, first: numba.types.Type, second: numba.types.Type) -> Definition:
    """Return `min` of two numbers, as a float64 if either is a float and otherwise as an int64."""
    return _define_extreme(first, second, "<")


@intrinsic
def larger(context: object, first: numba.types.Type, second: numba.types.Type) -> Definition:
    """Return `max` of two numbers, as a float64 if either is a float and otherwise as an int64."""
    return _define_extreme(first, second, ">")


@intrinsic
def bits_to_float(context: object, bits: object) -> Definition:
    return _define(numba.float64(numba.uint64), lambda builder, operands: builder.bitcast(operands[0], ir.DoubleType()))


@intrinsic
def float_to_bits(context: object, number: object) -> Definition:
    return _define(numba.uint64(numba.float64), lambda builder, operands: builder.bitcast(operands[0], _WORD))


@intrinsic
def rarely(context: object, condition: object) -> Definition:
    """Return the condition, with a hint that keeps its branch's register spills out of the loop around it."""

    def write(builder: ir.IRBuilder, operands: Operands) -> ir.Value:
        expect = builder.module.declare_intrinsic("llvm.expect", [_BIT], ir.FunctionType(_BIT, [_BIT, _BIT]))
        return builder.call(expect, [operands[0], _BIT(0)])

    return _define(numba.boolean(numba.boolean), write)


@intrinsic
def fetch_and_add(context: object, address: object, amount: object) -> Definition:
    """Add atomically to the int64 at an address, and return its former value."""

    def write(builder: ir.IRBuilder, operands: Operands) -> ir.Value:
        return builder.atomic_rmw("add", builder.inttoptr(operands[0], _WORD.as_pointer()), operands[1], "seq_cst")

    return _define(numba.int64(numba.uintp, numba.int64), write)


@intrinsic
def atomic_read(context: object, address: object) -> Definition:
    """Read the int64 at an address, as another thread last wrote it."""

    def write(builder: ir.IRBuilder, operands: Operands) -> ir.Value:
        return builder.load_atomic(builder.inttoptr(operands[0], _WORD.as_pointer()), "seq_cst", 8)

    return _define(numba.int64(numba.uintp), write)


@intrinsic
def atomic_write(context: object, address: object, value: object) -> Definition:
    """Write the int64 at an address, so that other threads see it and all that this thread wrote before."""

    def write(builder: ir.IRBuilder, operands: Operands) -> None:
        builder.store_atomic(operands[1], builder.inttoptr(operands[0], _WORD.as_pointer()), "seq_cst", 8)

    return _define(numba.void(numba.uintp, numba.int64), write)


@intrinsic
def _prefetch_address(context: object, address: object) -> Definition:
    def write(builder: ir.IRBuilder, operands: Operands) -> None:
        pointer = builder.inttoptr(operands[0], _BYTE.as_pointer())
        hint_type = ir.FunctionType(ir.VoidType(), [pointer.type, _INT, _INT, _INT])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], hint_type)
        builder.call(hint, [pointer, _INT(1), _INT(3), _INT(1)])  # for writing, keep close, data

    return _define(numba.void(numba.uintp), write)


@inlined
def prefetch(array: np.ndarray, index: int) -> None:
    """Hint that an element of a contiguous array, counted from its start, will be written soon. Any index is safe."""
    _prefetch_address(array.ctypes.data + numba.uintp(index * array.itemsize))


jain_index = inlined(jain_of_sums)
