"""A SIMD vector for Numba, for use inside `lanes.kernel`.

LLVM maps a vector onto whatever registers the processor has, so any width works on any
processor. A plain number stands for the same value in every lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.extending import intrinsic, models, overload, register_model

from sfem_fenicsx.runtime.compat import cgutils


def _register_bytes() -> int:
    # Numba's cache is keyed by these features, so cached code always has the size found here.
    features = config.CPU_FEATURES
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


REGISTER_BYTES = _register_bytes()
_FUSE = ("contract",)
_AHEAD = 16_384  # bytes


class _Vector(types.Type):
    def __init__(self, number: types.Float, width: int) -> None:
        self.number, self.width = number, width
        super().__init__(f"Vector({width} x {number})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        number = manager.lookup(kind.number).get_value_type()
        super().__init__(manager, kind, ir.VectorType(number, kind.width))


def _item(array: Any) -> Any:
    """The type of an array's items: vectors, or plain numbers."""
    if not isinstance(array.dtype, types.Record):
        return array.dtype
    lanes = array.dtype.typeof("lanes")
    return _Vector(lanes.dtype, lanes.shape[0])


def _address(context: Any, builder: Any, signature: Any, arguments: Any, at: int = 0) -> Any:
    """The address of an item, from the array and the index at position `at` of a call."""
    array = context.make_array(signature.args[at])(context, builder, arguments[at])
    index = context.cast(builder, arguments[at + 1], signature.args[at + 1], types.intp)
    item = context.get_value_type(_item(signature.args[at]))
    return builder.gep(builder.bitcast(array.data, item.as_pointer()), [index])


def _converted(context: Any, builder: Any, value: Any, given: Any, wanted: _Vector) -> Any:
    """A number, or a vector of either precision, as a vector of one type."""
    vector = context.get_value_type(wanted)
    if given == wanted:
        return value
    if isinstance(given, _Vector):
        longer = wanted.number.bitwidth > given.number.bitwidth
        return (builder.fpext if longer else builder.fptrunc)(value, vector)
    number = context.cast(builder, value, given, wanted.number)
    first = builder.insert_element(vector(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), wanted.width)(None))


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """`array[index]`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _item(array)(array, index), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[index] = value`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = _converted(context, builder, arguments[2], value, _item(array))
        builder.store(vector, _address(context, builder, signature, arguments), align=4)

    return types.void(array, index, value), emit


@intrinsic
def zero_of(_: Any, array: Any) -> Any:
    """The zero of an array's vectors."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return _item(array)(array), emit


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    """The square root in each lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, name = arguments[0].type, f"llvm.sqrt.v{value.width}f{value.number.bitwidth}"
        kind = ir.FunctionType(vector, [vector])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return value(value), emit


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """The maximum in each lane of a vector `a` and a vector or number `b`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, y = arguments[0], _converted(context, builder, arguments[1], b, a)
        return builder.select(builder.fcmp_ordered(">", x, y), x, y)

    return a(a, b), emit


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    """`a` in the lanes where the vector `mask` is not zero, and `b` in the others."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        chosen = builder.fcmp_ordered("!=", arguments[0], arguments[0].type(None))
        return builder.select(chosen, arguments[1], arguments[2])

    return a(mask, a, b), emit


@intrinsic
def is_zero(_: Any, value: Any) -> Any:
    """Whether every lane is zero."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        others = builder.fcmp_unordered("!=", arguments[0], arguments[0].type(None))
        bits = builder.bitcast(others, ir.IntType(value.width))
        return builder.icmp_unsigned("==", bits, bits.type(0))

    return types.boolean(value), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any, direction: Any) -> Any:
    """Prefetch the memory well after an item, or well before it if `direction` is −1.

    The hardware prefetcher does not look far enough ahead for vectors. Arrays of plain numbers are
    read slowly enough for it, so they are not prefetched.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        if isinstance(_item(array), _Vector):
            byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
            kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
            hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
            at = builder.bitcast(_address(context, builder, signature, arguments), byte)
            ahead = builder.mul(arguments[2], arguments[2].type(_AHEAD))
            builder.call(hint, [builder.gep(at, [ahead]), word(0), word(2), word(1)])

    return types.void(array, index, types.intp), emit


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """Overload an operator for vectors. The result has the type of the first vector operand."""

    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        kind = a if isinstance(a, _Vector) else b

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, (a, b), strict=True)
            both = (_converted(context, builder, *pair, kind) for pair in pairs)
            return getattr(builder, instruction)(*both, flags=_FUSE)

        return kind(a, b), emit

    @overload(operation, strict=False)
    def choose(a: Any, b: Any) -> Any:
        ours = isinstance(a, _Vector) or isinstance(b, _Vector)
        return (lambda a, b: apply(a, b)) if ours else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def tile(rows: int, columns: int) -> Any:
    """An intrinsic for `C = (C if keep else 0) − A Bᵀ` on a block that fits in the registers.

    Its arguments are `(c, c_start, a, a_start, b, b_start, c_stride, stride, depth, keep)`.
    A and B have rows of `depth` vectors that lie `stride` apart. A vector that is longer than a
    register goes through in slices.
    """

    @intrinsic
    def subtract(
        _: Any, c: Any, c0: Any, a: Any, a0: Any, b: Any, b0: Any, cs: Any, s: Any, n: Any, k: Any
    ) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            whole = context.get_value_type(_item(c))
            slices = max(c.dtype.size // REGISTER_BYTES, 1)
            part = ir.VectorType(whole.element, whole.count // slices)
            C, A, B = (_address(context, builder, signature, arguments, at) for at in (0, 2, 4))
            c_stride, stride, depth, keep = arguments[6:]
            with cgutils.for_range(builder, depth.type(slices)) as piece:

                def at(base: Any, step: Any, i: int, j: Any) -> Any:
                    vector = builder.gep(builder.gep(base, [builder.mul(step, step.type(i))]), [j])
                    return builder.gep(builder.bitcast(vector, part.as_pointer()), [piece.index])

                pairs = [(i, j) for i in range(rows) for j in range(columns)]
                places = {(i, j): at(C, c_stride, i, depth.type(j)) for i, j in pairs}
                sums = {key: cgutils.alloca_once_value(builder, part(None)) for key in places}
                with cgutils.for_range(builder, depth) as loop:
                    right = [
                        builder.load(at(B, stride, j, loop.index), align=4) for j in range(columns)
                    ]
                    for i in range(rows):
                        left = builder.load(at(A, stride, i, loop.index), align=4)
                        for j in range(columns):
                            term = builder.fmul(left, right[j], flags=_FUSE)
                            total = builder.fsub(builder.load(sums[i, j]), term, flags=_FUSE)
                            builder.store(total, sums[i, j])
                with builder.if_then(keep):
                    for key, place in places.items():
                        total = builder.fadd(builder.load(place, align=4), builder.load(sums[key]))
                        builder.store(total, sums[key])
                for key, place in places.items():
                    builder.store(builder.load(sums[key]), place, align=4)

        return types.void(c, c0, a, a0, b, b0, *[types.intp] * 3, types.boolean), emit

    return subtract
