"""A few complex numbers in one processor register, for the innermost loops.

Our matrices are too small and sparse for BLAS, and Numba does not vectorise short complex loops. Each function's body
says what it does, and is what runs outside a kernel. Inside one, it becomes a vector instruction.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import lower_builtin, models, register_model, type_callable

_CHOSEN = getattr(config, "CPU_FEATURES", None)
_FEATURES = (codegen.get_host_cpu_features() if _CHOSEN is None else _CHOSEN).split(",")
LANES = 4 if "+avx512f" in _FEATURES else 2  # complex numbers in a register

_DOUBLES = 2 * LANES
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(ir.DoubleType(), _DOUBLES)


class _RegisterType(types.Type):
    pass


_REGISTER = _RegisterType("Register")
register_model(_RegisterType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _instruction(emit: Callable[..., Any], returns: Any, *takes: Any) -> Callable[[Any], Any]:
    """In a kernel, replace the decorated function by the code that `emit` writes."""

    def register(function: Any) -> Any:
        def typer(context: Any) -> Any:
            def result(a: Any = None, b: Any = None, c: Any = None, d: Any = None, e: Any = None) -> Any:
                return returns(*[types.unliteral(kind) for kind in (a, b, c, d, e) if kind is not None])

            return result

        type_callable(function)(typer)
        lower_builtin(function, *takes)(emit)
        function.emit = emit  # for the cache, which follows edits to it
        return function

    return register


def _call(builder: Any, name: str, returns: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT32, len(order)), order))


def _broadcast(builder: Any, number: Any, lanes: int = _DOUBLES) -> Any:
    vector = builder.insert_element(ir.Constant(ir.VectorType(number.type, _DOUBLES), None), number, _INT32(0))
    return _shuffle(builder, vector, [0] * lanes)


def _place(context: Any, builder: Any, signature: Any, arguments: list[Any]) -> list[Any]:
    """The address, alignment and mask of `count` numbers from `start` on."""
    array, start, count = arguments[:3]
    data = context.make_array(signature.args[0])(context, builder, array).data
    lanes = ir.Constant(ir.VectorType(_INT64, _DOUBLES), [i // 2 for i in range(_DOUBLES)])
    mask = builder.icmp_signed("<", lanes, _broadcast(builder, count))
    return [builder.bitcast(builder.gep(data, [start]), _VECTOR.as_pointer()), _INT32(8), mask]


def _emit_zero(*_: Any) -> Any:
    return ir.Constant(_VECTOR, None)


def _emit_load(context: Any, builder: Any, signature: Any, arguments: list[Any]) -> Any:
    place = _place(context, builder, signature, arguments)
    return _call(builder, f"llvm.masked.load.v{_DOUBLES}f64.p0", _VECTOR, [*place, _emit_zero()])


def _emit_store(context: Any, builder: Any, signature: Any, arguments: list[Any]) -> Any:
    place = _place(context, builder, signature, arguments)
    _call(builder, f"llvm.masked.store.v{_DOUBLES}f64.p0", ir.VoidType(), [arguments[3], *place])
    return context.get_dummy_value()


def _emit_add_scaled(context: Any, builder: Any, signature: Any, arguments: list[Any]) -> Any:
    total, factor, z = arguments
    return _call(builder, f"llvm.fmuladd.v{_DOUBLES}f64", _VECTOR, [_broadcast(builder, factor), z, total])


def _emit_add_squares(context: Any, builder: Any, signature: Any, arguments: list[Any]) -> Any:
    total, z = arguments
    return _call(builder, f"llvm.fmuladd.v{_DOUBLES}f64", _VECTOR, [z, z, total])


def _emit_lane_sum(context: Any, builder: Any, signature: Any, arguments: list[Any]) -> Any:
    total, distance = arguments[0], LANES
    while distance:
        total = builder.fadd(total, _shuffle(builder, total, [i ^ distance for i in range(_DOUBLES)]))
        distance //= 2
    return builder.extract_element(total, _INT32(0))


def _emit_times_i(context: Any, builder: Any, signature: Any, arguments: list[Any]) -> Any:
    swapped = _shuffle(builder, arguments[0], [i ^ 1 for i in range(_DOUBLES)])
    return builder.fmul(swapped, ir.Constant(_VECTOR, [-1.0, 1.0] * LANES))


def _emit_product(context: Any, builder: Any, signature: Any, arguments: list[Any]) -> Any:
    a, z = arguments
    real, imaginary = (_shuffle(builder, a, [i - i % 2 + part for i in range(_DOUBLES)]) for part in (0, 1))
    turned = builder.fmul(imaginary, _emit_times_i(context, builder, signature, [z]))
    return _call(builder, f"llvm.fmuladd.v{_DOUBLES}f64", _VECTOR, [real, z, turned])


def _emit_add_product(context: Any, builder: Any, signature: Any, arguments: list[Any]) -> Any:
    pair = ir.VectorType(ir.DoubleType(), 2)

    def address(i: int) -> Any:
        data = context.make_array(signature.args[i])(context, builder, arguments[i]).data
        return builder.bitcast(builder.gep(data, [arguments[i + 1]]), pair.as_pointer())

    real, imaginary = (_broadcast(builder, builder.extract_value(arguments[2], part), 2) for part in (0, 1))
    z = builder.load(address(3), align=8)
    turned = builder.fmul(_shuffle(builder, z, [1, 0]), ir.Constant(pair, [-1.0, 1.0]))
    total = _call(builder, "llvm.fmuladd.v2f64", pair, [real, z, builder.load(address(0), align=8)])
    builder.store(_call(builder, "llvm.fmuladd.v2f64", pair, [imaginary, turned, total]), address(0), align=8)
    return context.get_dummy_value()


def _emit_flat(context: Any, builder: Any, signature: Any, arguments: list[Any]) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    view = context.make_array(signature.return_type)(context, builder)
    layout = {"shape": [array.nitems], "strides": [array.itemsize], "itemsize": array.itemsize}
    context.populate_array(view, data=array.data, meminfo=None, **layout)
    return view._getvalue()


@_instruction(_emit_flat, lambda kind: types.Array(kind.dtype, 1, "C")(kind), types.Array)
def flat(array: np.ndarray) -> np.ndarray:
    """A view that does not keep the array alive, for a leaf to pass on. Its callee is then compiled only once."""
    return array.reshape(-1)


@_instruction(_emit_add_product, types.none, types.Array, types.int64, types.complex128, types.Array, types.int64)
def add_product(out: np.ndarray, to: int, factor: complex, source: np.ndarray, at: int) -> None:
    """One complex number, with its two parts side by side in a register."""
    out.flat[to] += factor * source.flat[at]


@_instruction(_emit_zero, _REGISTER)
def zero() -> np.ndarray:
    return np.zeros(LANES, complex)


@_instruction(_emit_load, _REGISTER, types.Array, types.int64, types.int64)
def load(array: np.ndarray, start: int, count: int) -> np.ndarray:
    """Up to `count` numbers of a contiguous complex array, read as flat. The other lanes are zero."""
    z, count = zero(), min(max(count, 0), LANES)
    z[:count] = array.reshape(-1)[start : start + count]
    return z


@_instruction(_emit_store, types.none, types.Array, types.int64, types.int64, _RegisterType)
def store(array: np.ndarray, start: int, count: int, z: np.ndarray) -> None:
    count = min(max(count, 0), LANES)
    array.reshape(-1)[start : start + count] = z[:count]


@_instruction(_emit_add_scaled, _REGISTER, _RegisterType, types.float64, _RegisterType)
def add_scaled(total: np.ndarray, factor: float, z: np.ndarray) -> np.ndarray:
    return total + factor * z


@_instruction(_emit_add_squares, _REGISTER, _RegisterType, _RegisterType)
def add_squares(total: np.ndarray, z: np.ndarray) -> np.ndarray:
    return total + z.real**2 + 1j * z.imag**2


@_instruction(_emit_lane_sum, types.float64, _RegisterType)
def lane_sum(z: np.ndarray) -> float:
    """Of all real and imaginary parts."""
    return float(np.sum(z.real + z.imag))


@_instruction(_emit_times_i, _REGISTER, _RegisterType)
def times_i(z: np.ndarray) -> np.ndarray:
    return 1j * z


@_instruction(_emit_product, _REGISTER, _RegisterType, _RegisterType)
def product(a: np.ndarray, z: np.ndarray) -> np.ndarray:
    return a * z
