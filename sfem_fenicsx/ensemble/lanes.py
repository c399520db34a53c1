"""A SIMD vector of doubles for Numba, with one sample in each lane.

Arrays of such vectors are float64 arrays of shape `(n, WIDTH)`. LLVM maps the vector onto whatever
registers the processor has, so the results are right for any width on any processor.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from sfem_fenicsx.runtime.arrays import Floats


def _width() -> int:
    # Numba's cache is keyed by these features, so cached code always has the width found here.
    features = config.CPU_FEATURES
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    # Zen 4 runs a 512-bit instruction as two halves, so wider lanes would only crowd its caches.
    halved = (config.CPU_NAME or binding.get_host_cpu_name()) == "znver4"
    return 8 if "+avx512f" in features and not halved else 4


WIDTH = _width()
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_FUSE = ("contract",)


def zeros(*shape: int) -> Floats:
    """An array of vectors, aligned to cache lines."""
    size = int(np.prod(shape)) * WIDTH
    raw = np.zeros(size + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size].reshape(*shape, WIDTH)


def pack(rows: Floats) -> Floats:
    """Take `(samples, n)` to `(groups, n, WIDTH)`. Spare lanes repeat the last sample."""
    packed = np.empty((-(-len(rows) // WIDTH), rows.shape[1], WIDTH))
    for lane in range(WIDTH):
        taken = rows[lane::WIDTH]
        packed[: len(taken), :, lane] = taken
        packed[len(taken) :, :, lane] = rows[-1]
    return packed


def unpack(packed: Floats, samples: int) -> Floats:
    """Undo `pack`."""
    return np.ascontiguousarray(packed.mT).reshape(len(packed) * WIDTH, packed.shape[1])[:samples]


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, at: int = 0) -> Any:
    """The address of a vector, from the array and the index at position `at` of a call."""
    array = context.make_array(signature.args[at])(context, builder, arguments[at])
    index = context.cast(builder, arguments[at + 1], signature.args[at + 1], types.intp)
    return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [index])


def _spread(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """`array[index]`. An array of single numbers gives the same in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if array.ndim == 1:
            data = context.make_array(array)(context, builder, arguments[0]).data
            at = context.cast(builder, arguments[1], index, types.intp)
            return _spread(builder, builder.load(builder.gep(data, [at])))
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(array, index), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[index] = value`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, index, value), emit


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """The same number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(builder, arguments[0])

    return _LANES(types.float64), emit


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    """The square root in each lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64")
        return builder.call(function, arguments)

    return _LANES(value), emit


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=_FUSE)

        return _LANES(a, b), emit

    @overload(operation, strict=False)
    def choose(a: Any, b: Any) -> Any:
        return (lambda a, b: apply(a, b)) if a == b == _LANES else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def tile(rows: int, columns: int) -> Any:
    """An intrinsic for `C = (C if keep else 0) − A Bᵀ` on a block that fits in the registers.

    Its arguments are `(c, c_start, a, a_start, b, b_start, c_stride, stride, depth, keep)`. A and B
    have rows of `depth` vectors that lie `stride` apart.
    """

    @intrinsic
    def subtract(
        _: Any, c: Any, c0: Any, a: Any, a0: Any, b: Any, b0: Any, cs: Any, s: Any, n: Any, k: Any
    ) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            C, A, B = (_address(context, builder, signature, arguments, at) for at in (0, 2, 4))
            c_stride, stride, depth, keep = arguments[6:]

            def row(base: Any, step: Any, i: int) -> Any:
                return builder.gep(base, [builder.mul(step, step.type(i))])

            places = {
                (i, j): builder.gep(row(C, c_stride, i), [stride.type(j)])
                for i in range(rows)
                for j in range(columns)
            }
            sums = {key: cgutils.alloca_once_value(builder, _VECTOR(None)) for key in places}
            with cgutils.for_range(builder, depth) as loop:

                def at(base: Any, i: int) -> Any:
                    return builder.load(builder.gep(row(base, stride, i), [loop.index]), align=8)

                right = [at(B, j) for j in range(columns)]
                for i in range(rows):
                    left = at(A, i)
                    for j in range(columns):
                        term = builder.fmul(left, right[j], flags=_FUSE)
                        total = builder.fsub(builder.load(sums[i, j]), term, flags=_FUSE)
                        builder.store(total, sums[i, j])
            with builder.if_then(keep):
                for key, place in places.items():
                    total = builder.fadd(builder.load(place, align=8), builder.load(sums[key]))
                    builder.store(total, sums[key])
            for key, place in places.items():
                builder.store(builder.load(sums[key]), place, align=8)

        return types.void(c, c0, a, a0, b, b0, *[types.intp] * 3, types.boolean), emit

    return subtract
