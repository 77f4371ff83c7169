"""A number for kernels that holds several values side by side, which the processor works on at once.

It adds, multiplies and compares like a float, and a float that meets it is copied into every lane. A kernel that
chooses by `where` in place of `if` therefore serves both one case and `LANES` of them. Only kernels can call these.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model, type_callable

LANES = 16
Number = Any  # a float, or lanes

_VECTOR, _MASK, _INDEX = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(1), LANES), ir.IntType(32)


class _Lanes(types.Type):  # type: ignore[misc]
    def can_convert_from(self, _: Any, other: Any) -> Any:
        return Conversion.safe if other in types.real_domain else None

    def unify(self, _: Any, other: Any) -> Any:
        return self if other in types.real_domain else None


class _Choices(types.Type):  # type: ignore[misc]
    """The result of comparing lanes, which is one truth value for each."""


_lanes, _choices = _Lanes("lanes"), _Choices("choices")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(_Choices)(lambda manager, kind: models.PrimitiveModel(manager, kind, _MASK))


@lower_cast(types.Float, _Lanes)  # type: ignore[untyped-decorator]
def _spread(context: Any, builder: Any, kind: Any, _: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), context.cast(builder, value, kind, types.float32), _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))


def _define(function: Any, result: Any, emit: Callable[..., Any], operands: int = 2) -> None:
    def typed(*kinds: Any) -> Any:
        return result(*[_lanes] * operands) if _lanes in kinds else None

    type_callable(function)(lambda _: (lambda a, b: typed(a, b)) if operands == 2 else (lambda a: typed(a)))
    lower_builtin(function, *[_Lanes] * operands)(lambda _, builder, __, values: emit(builder, *values))


def _arithmetic(name: str, instruction: str) -> None:
    for function in (getattr(operator, name), getattr(operator, f"i{name}")):
        _define(function, _lanes, getattr(ir.IRBuilder, instruction))


def _comparison(function: Any, sign: str) -> None:
    _define(function, _choices, lambda builder, a, b: builder.fcmp_ordered(sign, a, b))


def _extreme(builder: Any, sign: str, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(sign, b, a), b, a)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _arithmetic(_name, _instruction)
for _function, _sign in ((operator.lt, "<"), (operator.gt, ">"), (operator.ge, ">="), (operator.ne, "!=")):
    _comparison(_function, _sign)
_define(min, _lanes, lambda builder, a, b: _extreme(builder, "<", a, b))
_define(max, _lanes, lambda builder, a, b: _extreme(builder, ">", a, b))
_define(operator.neg, _lanes, ir.IRBuilder.fneg, 1)
_define(abs, _lanes, lambda builder, a: _extreme(builder, ">", a, builder.fneg(a)), 1)


@intrinsic  # type: ignore[untyped-decorator]
def where(_: Any, choice: Any, yes: Any, no: Any) -> Any:
    kind = _lanes if choice == _choices or _lanes in (yes, no) else types.float64
    return kind(choice, kind, kind), lambda _, builder, __, values: builder.select(*values)


@intrinsic  # type: ignore[untyped-decorator]
def anywhere(_: Any, choice: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(LANES)) if choice == _choices else values[0]
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(choice), emit


@intrinsic  # type: ignore[untyped-decorator]
def lane(_: Any, number: Any, index: Any) -> Any:
    return types.float32(number, index), lambda _, builder, __, values: builder.extract_element(*values)


@intrinsic  # type: ignore[untyped-decorator]
def as_lanes(_: Any, singles: Any) -> Any:
    """Views a float32 array whose last axis is `LANES` long as lanes. The view does not keep the array alive."""
    kind = types.Array(_lanes, singles.ndim - 1, "C", aligned=False)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        old, new = context.make_array(singles)(context, builder, values[0]), context.make_array(kind)(context, builder)
        shape, strides = (cgutils.unpack_tuple(builder, each)[:-1] for each in (old.shape, old.strides))
        data = builder.bitcast(old.data, new.data.type)
        context.populate_array(new, data=data, shape=shape, strides=strides, itemsize=4 * LANES, meminfo=None)
        return new._getvalue()

    return (kind(singles), emit) if singles.dtype == types.float32 and singles.layout == "C" else None


@intrinsic  # type: ignore[untyped-decorator]
def lanes_at(_: Any, singles: Any, index: Any) -> Any:
    """Loads `LANES` consecutive float32 from a flat index, without a bounds check."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        first = builder.gep(context.make_array(singles)(context, builder, values[0]).data, [values[1]])
        return builder.load(builder.bitcast(first, _VECTOR.as_pointer()), align=4)

    return (_lanes(singles, types.intp), emit) if singles.dtype == types.float32 and singles.layout == "C" else None
