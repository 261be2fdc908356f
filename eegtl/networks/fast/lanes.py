"""A Numba type for 16 float32 values that are computed at once, and the kernels' compilation.

Kernels put one trial in each lane, so they read as if written for a single trial. LLVM maps the
type to the machine's vector registers (one with AVX-512, two with AVX2, four with NEON), and
nothing depends on its guessing which loops to vectorise.
"""

# Numba calls these functions with its own types and with LLVM's values.
# mypy: allow-untyped-defs

import hashlib
import inspect
import math
import operator
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import numba
from filelock import FileLock
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable
from torch import Tensor

from eegtl.networks.fast.threads import in_parallel

LANES = 16

# Numba's stubs lack some options, and misdescribe an intrinsic's arguments.
njit: Any = numba.njit
intrinsic: Any = numba.extending.intrinsic

# A kernel's annotations are its signature: contiguous float32 arrays with so many axes.
Floats1: TypeAlias = Annotated[Any, types.float32[::1]]
Floats2: TypeAlias = Annotated[Any, types.float32[:, ::1]]
Floats3: TypeAlias = Annotated[Any, types.float32[:, :, ::1]]
Floats4: TypeAlias = Annotated[Any, types.float32[:, :, :, ::1]]
TwoInts: TypeAlias = Annotated[tuple[int, int], types.UniTuple(types.int64, 2)]
FourInts: TypeAlias = Annotated[tuple[int, int, int, int], types.UniTuple(types.int64, 4)]

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)


class _Lanes(types.Type):
    """Supports ``+``, ``-`` and ``*`` with its like and with numbers."""


_LANES = _Lanes("lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager, kind):
        super().__init__(manager, kind, _FLOATS)


def _pick(builder, a, b, lanes):
    """Return these lanes of `a` followed by `b`."""
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(lanes))(list(lanes)))


def _operands(context, builder, signature, values):
    """Return the arguments of a call as vectors: a number fills every lane."""
    for kind, value in zip(signature.args, values, strict=True):
        if kind != _LANES:
            number = context.cast(builder, value, kind, types.float32)
            first = builder.insert_element(_FLOATS(None), number, ir.IntType(32)(0))
            value = _pick(builder, first, first, [0] * LANES)
        yield value


def _define_arithmetic(function, instruction):
    def lower(context, builder, *call):
        # A product and a sum may fuse. Nothing is reordered, and NaN stays NaN.
        return getattr(builder, instruction)(
            *_operands(context, builder, *call), flags=["contract"]
        )

    type_callable(function)(lambda _: lambda a, b: _LANES if _LANES in (a, b) else None)
    for kinds in (_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes):
        lower_builtin(function, *kinds)(lower)


for _name in ("add", "sub", "mul"):
    _define_arithmetic(getattr(operator, _name), f"f{_name}")
    _define_arithmetic(getattr(operator, f"i{_name}"), f"f{_name}")


@intrinsic
def vectors(_, array):
    """View a contiguous float32 array (..., LANES) as an array (...) of lanes."""
    if array.dtype != types.float32 or array.layout != "C":
        return None
    kind = types.Array(_LANES, array.ndim - 1, "C", aligned=False)

    def lower(context, builder, signature, values):
        source = context.make_array(array)(context, builder, values[0])
        view = context.make_array(kind)(context, builder)
        shape, strides = (
            [builder.extract_value(sizes, axis) for axis in range(kind.ndim)]
            for sizes in (source.shape, source.strides)
        )
        data = builder.bitcast(source.data, view.data.type)
        context.populate_array(
            view, data=data, shape=shape, strides=strides, itemsize=4 * LANES, meminfo=None
        )
        return view._getvalue()

    return kind(array), lower


@intrinsic
def prefetch(_, series, index):
    """Start to bring ``series[index]`` into the second-level cache. Any index is harmless."""

    def lower(context, builder, signature, values):
        data = context.make_array(series)(context, builder, values[0]).data
        place = builder.bitcast(builder.gep(data, [values[1]]), ir.IntType(8).as_pointer())
        arguments = [place, *map(ir.IntType(32), (0, 2, 1))]  # to read, soon, data
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in arguments])
        builder.call(builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind), arguments)
        return context.get_dummy_value()

    return types.none(series, index), lower


@intrinsic
def load(_, array, start):
    """Return LANES consecutive values of a contiguous float32 array, counted as if it were flat."""

    def lower(context, builder, signature, values):
        data = context.make_array(array)(context, builder, values[0]).data
        place = builder.bitcast(builder.gep(data, [values[1]]), _FLOATS.as_pointer())
        return builder.load(place, align=4)

    return _LANES(array, start), lower


@intrinsic
def transpose(_, series):
    """Transpose the square that the first LANES vectors of a series make."""

    def lower(context, builder, signature, values):
        data = context.make_array(series)(context, builder, values[0]).data
        places = [builder.gep(data, [ir.IntType(32)(row)]) for row in range(LANES)]
        rows, half = [builder.load(place, align=4) for place in places], LANES // 2
        zipped = [lane + source for lane in range(LANES) for source in (0, LANES)]
        # Each round moves one bit of a value's row into its lane, and one the other way.
        for _ in range(half.bit_length()):
            pairs, rows = zip(rows[:half], rows[half:], strict=True), []
            for a, b in pairs:
                rows += [_pick(builder, a, b, zipped[:LANES]), _pick(builder, a, b, zipped[LANES:])]
        for row, place in zip(rows, places, strict=True):
            builder.store(row, place, align=4)
        return context.get_dummy_value()

    return types.none(series), lower


@intrinsic
def fill(_, number):
    """Return `number` in every lane."""
    return _LANES(number), lambda *call: next(_operands(*call))


@intrinsic
def total(_, x):
    """Return the sum of the lanes."""

    def lower(context, builder, signature, values):
        (x,), width = values, LANES
        while width := width // 2:
            low, high = (_pick(builder, x, x, range(at, at + width)) for at in (0, width))
            x = builder.fadd(low, high)
        return builder.extract_element(x, ir.IntType(32)(0))

    return types.float32(x), lower


@intrinsic
def if_less(_, a, b, then, otherwise):
    """Return ``then if a < b else otherwise`` in each lane."""

    def lower(context, builder, *call):
        a, b, then, otherwise = _operands(context, builder, *call)
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _LANES(a, b, then, otherwise), lower


@intrinsic
def _as_exponent(_, x):
    """Move the last bits of a float32 to where its exponent is kept."""

    def lower(context, builder, signature, values):
        bits = builder.shl(builder.bitcast(values[0], _INTEGERS), _INTEGERS([23] * LANES))
        return builder.bitcast(bits, _FLOATS)

    return _LANES(x), lower


# For functions that only kernels call.
helper = njit(**_OPTIONS, no_cpython_wrapper=True)

# Adding this rounds a float32 to a whole number, and leaves that plus 127 in its last bits.
_ROUNDER = 1.5 * 2**23 + 127
_LOG_2 = math.log(2)


@helper
def exp_negative(x):
    """Return ``exp(min(x, 0))`` to float32 rounding, but never so little as to be subnormal."""
    x = if_less(x, -40.0, -40.0, if_less(0.0, x, 0.0, x))
    rounded = x * (1 / _LOG_2) + _ROUNDER
    r = x - (rounded - _ROUNDER) * _LOG_2
    series = 1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720)))
    return (1.0 + r * (1.0 + r * (1 / 2 + r * series))) * _as_exponent(rounded)


class Kernel:
    """A function that is compiled when first needed, and takes tensors for its arrays.

    The machine code is kept beside the source or, in a read-only install, in the user's cache.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self.function = function
        # Numba names its cache after the function, and would not notice a change to this file.
        function.__qualname__ += f"_{_own_digest()}"

    def __call__(self, *arguments: Any) -> None:
        self.compiled(*_arrays(arguments))

    def on(self, n_threads: int, *arguments: Any) -> None:
        """Call it in each thread, with (that thread's number, `n_threads`) before the arguments."""
        compiled, arrays = self.compiled, _arrays(arguments)
        in_parallel(lambda thread: compiled((thread, n_threads), *arrays), n_threads)

    @cached_property
    def compiled(self) -> Callable[..., None]:
        numbers = {int: types.int64, float: types.float64}
        kinds = inspect.get_annotations(self.function)
        del kinds["return"]
        signature = tuple(numbers.get(kind) or kind.__metadata__[0] for kind in kinds.values())
        # With no folder to write to, or a full disk, go on without a cache.
        with suppress(Exception):
            cached = njit(self.function, cache=True, **_OPTIONS)
            with FileLock(Path(cached.stats.cache_path, "kernels.lock"), timeout=120):
                try:
                    cached.compile(signature)  # one worker compiles, and the others load
                except Exception:  # unpickling a damaged file can raise anything
                    cached.recompile()  # empties the cache
                    cached.compile(signature)
            cached.disable_compile()
            return cached
        return njit(signature, **_OPTIONS)(self.function)


def _arrays(arguments: tuple[Any, ...]) -> list[Any]:
    return [each.numpy() if isinstance(each, Tensor) else each for each in arguments]


@cache
def _own_digest() -> str:
    return hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:8]
