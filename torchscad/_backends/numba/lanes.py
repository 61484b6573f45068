"""Vectors for the kernels: `WIDTH` numbers side by side, each in a *lane*.

The compiler vectorises only long loops well, and a short signal has none. So kernels go through their values
a vector at a time, and `load` and `store` take care of the last one, which may be partly empty.

Vectors of floats have +, -, * and /, but no unary minus. All have <, > and ==, which give *marks*: true or
false in each lane. A plain number beside a vector takes its type, so literals never widen float32.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16
"""The widest registers hold so many float32. The compiler cuts a vector up for narrower ones."""
Lanes: TypeAlias = Any
"""For annotations."""

_INDEX = ir.IntType(32)
_PLACES = ir.VectorType(_INDEX, WIDTH)


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(_Vector)
class _InRegisters(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), WIDTH))


def _call(builder: Any, name: str, result: Any, *values: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values, **options)


def _suffix(vector: Any) -> str:
    """By which LLVM's names tell the types apart."""
    return f"v{WIDTH}{vector.element.intrinsic_name}"


def _repeated(builder: Any, number: Any) -> Any:
    first = builder.insert_element(ir.VectorType(number.type, WIDTH)(None), number, _INDEX(0))
    return builder.shuffle_vector(first, first, _PLACES(None))


def _as_vectors(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """Plain numbers are repeated, in the type of the first vector among them."""
    dtype = next(kind.dtype for kind in kinds if isinstance(kind, _Vector))
    return [
        value if isinstance(kind, _Vector) else _repeated(builder, context.cast(builder, value, kind, dtype))
        for kind, value in zip(kinds, values, strict=True)
    ]


def _define_operator(function: Any, build: Callable[..., Any], is_test: bool = False) -> None:
    def result(left: Any, right: Any) -> Any:
        vector = left if isinstance(left, _Vector) else right if isinstance(right, _Vector) else None
        return _Vector(types.boolean) if vector and is_test else vector

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(builder, *_as_vectors(context, builder, signature.args, values))

    type_callable(function)(lambda _: result)
    for kinds in (_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector):
        lower_builtin(function, *kinds)(generate)


def _comparison(sign: str) -> Callable[..., Any]:
    def compare(builder: Any, left: Any, right: Any) -> Any:
        is_whole = isinstance(left.type.element, ir.IntType)
        return (builder.icmp_signed if is_whole else builder.fcmp_ordered)(sign, left, right)

    return compare


for _name in "add", "iadd", "sub", "isub", "mul", "imul", "truediv":
    _instruction = "fdiv" if _name == "truediv" else "f" + _name.removeprefix("i")
    _define_operator(getattr(operator, _name), getattr(ir.IRBuilder, _instruction))
for _test, _sign in (operator.lt, "<"), (operator.gt, ">"), (operator.eq, "=="):
    _define_operator(_test, _comparison(_sign), is_test=True)


def _of_each_lane(name: str) -> Any:
    """One of LLVM's functions of a number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"llvm.{name}.{_suffix(values[0].type)}", values[0].type, *values)

    return intrinsic(lambda _, lanes: (lanes(lanes), generate))


magnitude, sqrt, exp, floor = map(_of_each_lane, ("fabs", "sqrt", "exp", "floor"))


@intrinsic
def library_erf(_: Any, lanes: Any) -> Any:
    """To the digits of float64. It goes a lane at a time, and so is slow."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (result,) = values
        name = "erf" if lanes.dtype == types.float64 else "erff"
        for lane in map(_INDEX, range(WIDTH)):
            number = _call(builder, name, result.type.element, builder.extract_element(result, lane))
            result = builder.insert_element(result, number, lane)
        return result

    return lanes(lanes), generate


@intrinsic
def where(_: Any, marks: Any, if_true: Any, if_false: Any) -> Any:
    """At least one of the two choices must be a vector."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(values[0], *_as_vectors(context, builder, signature.args[1:], values[1:]))

    return (if_true if isinstance(if_true, _Vector) else if_false)(marks, if_true, if_false), generate


@intrinsic
def spread(_: Any, number: Any, like: Any) -> Any:
    """This number in every lane, in the type of a vector, an array or a pointer."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _repeated(builder, context.cast(builder, values[0], number, like.dtype))

    return _Vector(like.dtype)(number, like), generate


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        name, number = f"llvm.vector.reduce.fadd.{_suffix(values[0].type)}", values[0].type.element
        return _call(builder, name, number, number(0), *values, fastmath=("reassoc",))

    return lanes.dtype(lanes), generate


def _marks(builder: Any, count: Any) -> Any:
    few = builder.select(builder.icmp_signed("<", count, count.type(WIDTH)), count, count.type(WIDTH))
    return builder.icmp_signed(
        "<", _PLACES(list(range(WIDTH))), _repeated(builder, builder.trunc(few, _INDEX))
    )


@intrinsic
def first(_: Any, count: Any) -> Any:
    """Marks the first `count` lanes."""
    return _Vector(types.boolean)(types.intp), lambda _, builder, __, values: _marks(builder, *values)


@intrinsic
def how_many(_: Any, marks: Any, count: Any) -> Any:
    """How many of the first `count` lanes are marked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        as_bits = builder.bitcast(builder.and_(values[0], _marks(builder, values[1])), ir.IntType(WIDTH))
        return builder.ctpop(builder.zext(as_bits, cgutils.intp_t))

    return types.intp(marks, types.intp), generate


def _address(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any, Any]:
    """For `load` and `store`: the vector's type and address, and whether all its lanes are wanted."""
    start, at, count = values[:3]
    vector = context.get_value_type(_Vector(signature.args[0].dtype))
    address = builder.bitcast(builder.gep(start, [at]), vector.as_pointer())
    return vector, address, builder.icmp_signed(">=", count, count.type(WIDTH))


@intrinsic
def load(_: Any, pointer: Any, at: Any, count: Any) -> Any:
    """The values from `at` on. Only the first `count` are read, and the other lanes are 0."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, address, is_full = _address(context, builder, signature, values)
        result = cgutils.alloca_once(builder, vector)
        with builder.if_else(is_full) as (full, partly):  # on some processors a partial load is slow
            with full:
                builder.store(builder.load(address, align=1), result)
            with partly:
                arguments = address, _INDEX(1), _marks(builder, values[2]), vector(None)
                builder.store(
                    _call(builder, f"llvm.masked.load.{_suffix(vector)}.p0", vector, *arguments), result
                )
        return builder.load(result)

    return _Vector(pointer.dtype)(pointer, types.intp, types.intp), generate


@intrinsic
def store(_: Any, pointer: Any, at: Any, count: Any, lanes: Any) -> Any:
    """Write the first `count` lanes from `at` on. For a pointer to integers, they lose their fractions."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, address, is_full = _address(context, builder, signature, values)
        stored = values[3] if pointer.dtype == lanes.dtype else builder.fptosi(values[3], vector)
        with builder.if_else(is_full) as (full, partly):
            with full:
                builder.store(stored, address, align=1)
            with partly:
                arguments = stored, address, _INDEX(1), _marks(builder, values[2])
                _call(builder, f"llvm.masked.store.{_suffix(vector)}.p0", ir.VoidType(), *arguments)
        return context.get_dummy_value()

    return types.none(pointer, types.intp, types.intp, lanes), generate


@intrinsic
def add_pair(_: Any, sums: Any, terms: Any) -> Any:
    """Add two neighbouring numbers to two others, in one instruction."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pair = ir.VectorType(context.get_value_type(sums.dtype), 2).as_pointer()
        places = [builder.bitcast(each, pair) for each in values]
        builder.store(builder.fadd(*[builder.load(each, align=1) for each in places]), places[0], align=1)
        return context.get_dummy_value()

    return types.none(sums, terms), generate


def _reordering(places: list[int]) -> Any:
    """A function from two vectors to two more, which hold the numbers at these places."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        halves = [builder.shuffle_vector(*values, _PLACES(half)) for half in (places[:WIDTH], places[WIDTH:])]
        return context.make_tuple(builder, signature.return_type, halves)

    return intrinsic(lambda _, one, two: (types.UniTuple(one, 2)(one, two), generate))


evens_and_odds = _reordering([*range(0, 2 * WIDTH, 2), *range(1, 2 * WIDTH, 2)])
interleaved = _reordering([lane + half for lane in range(WIDTH) for half in (0, WIDTH)])
