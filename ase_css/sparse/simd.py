"""The SpMM micro-kernel, written as explicit LLVM vector instructions for the CPU that Numba targets."""

from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

TILE = 3
"""Rows of a tile. A tile is one column wide."""
ROW_BYTES, NARROW_BYTES = 256, 128
"""Bytes in a row of a full-width dense block, and of a narrow one."""


_LINE = 64  # bytes
_ROWS_AHEAD = 3  # tile rows


def vector_shape() -> tuple[int, int]:
    """Return the bytes in a vector register, and how many of them a tile row can hold as accumulators."""
    features = (config.CPU_FEATURES if config.CPU_FEATURES is not None else get_host_cpu_features()).split(",")
    if "+avx512f" in features:
        size, registers = 64, 32
    elif "+avx" in features:
        size, registers = 32, 16
    else:
        size, registers = 16, 32 if "+neon" in features else 16
    return size, 1 << ((registers - 4) // TILE).bit_length() - 1


class _Vectors:
    """Emits loads, stores and fused multiply-adds on vectors of one element type."""

    def __init__(self, builder: ir.IRBuilder, element: ir.Type, itemsize: int, prefetching: bool) -> None:
        self.builder, self.itemsize, self._prefetching = builder, itemsize, prefetching
        self.lanes = vector_shape()[0] // itemsize
        self.type = ir.VectorType(element, self.lanes)
        signature = ir.FunctionType(self.type, [self.type] * 3)
        name = f"llvm.fmuladd.v{self.lanes}f{8 * itemsize}"
        self._fma = cgutils.get_or_insert_function(builder.module, signature, name)

    def at(self, pointer: Any, offset: Any) -> Any:
        return self.builder.gep(pointer, [ir.IntType(64)(offset) if isinstance(offset, int) else offset])

    def _cast(self, pointer: Any, offset: int) -> Any:
        return self.builder.bitcast(self.at(pointer, offset), self.type.as_pointer())

    def load(self, pointer: Any, offset: int) -> Any:
        return self.builder.load(self._cast(pointer, offset), align=self.itemsize)

    def store(self, value: Any, pointer: Any, offset: int) -> None:
        self.builder.store(value, self._cast(pointer, offset), align=self.itemsize)

    def prefetch(self, pointer: Any, offset: int = 0) -> None:
        """Ask for the cache line that starts at `offset`, if one does. The address need not be valid."""
        if self._prefetching and offset * self.itemsize % _LINE == 0:
            address, word = self.builder.bitcast(self.at(pointer, offset), cgutils.voidptr_t), ir.IntType(32)
            signature = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
            function = cgutils.get_or_insert_function(self.builder.module, signature, "llvm.prefetch.p0")
            self.builder.call(function, [address, word(0), word(2), word(1)])  # To read data, into L2.

    def broadcast(self, pointer: Any, offset: int) -> Any:
        empty, index = self.type(ir.Undefined), ir.IntType(32)
        single = self.builder.insert_element(empty, self.builder.load(self.at(pointer, offset)), index(0))
        return self.builder.shuffle_vector(single, empty, ir.VectorType(index, self.lanes)(None))

    def fma(self, a: Any, b: Any, c: Any) -> Any:
        return self.builder.call(self._fma, [a, b, c])


def _emit_prefetches(v: _Vectors, data: dict[str, Any], done: Any, width: int, offsets: list[int]) -> None:
    """With each tile, ask for what one tile of the next tile row reads from x, and for a later one of the matrix.

    Hardware cannot foresee either: the rows of x are scattered, and a coarse tier skips most of the matrix.
    """
    builder, long = v.builder, ir.IntType(64)
    index = builder.sub(builder.sub(data["next_stop"], long(1)), done)
    index = builder.select(builder.icmp_signed("<", index, long(0)), long(0), index)
    source = v.at(data["x"], builder.mul(builder.zext(builder.load(v.at(data["columns"], index)), long), long(width)))
    for offset in offsets:
        v.prefetch(source, offset)
    later = builder.add(data["later_start"], done)
    v.prefetch(v.at(data["columns"], later))
    v.prefetch(v.at(data["values"], builder.mul(later, long(TILE))))


def _emit_panel(v: _Vectors, data: dict[str, Any], width: int, offsets: list[int]) -> None:
    """Emit the product of one tile row with the columns of the block that start at `offsets`."""
    builder, long = v.builder, ir.IntType(64)
    sums = {(r, o): cgutils.alloca_once_value(builder, v.type(None)) for r in range(TILE) for o in offsets}
    with cgutils.for_range(builder, builder.sub(data["stop"], data["start"])) as loop:
        # Backwards, from the small tiles to the large: a large sum would swallow small terms, and so be biased.
        index = builder.sub(builder.sub(data["stop"], long(1)), loop.index)
        column = builder.zext(builder.load(v.at(data["columns"], index)), long)
        source = v.at(data["x"], builder.mul(column, long(width)))
        tile = v.at(data["values"], builder.mul(index, long(TILE)))
        _emit_prefetches(v, data, loop.index, width, offsets)
        # One vector of x at a time: with the entries and sums it fills AVX2's 16 registers, and a spill halves speed.
        entries = [v.broadcast(tile, r) for r in range(TILE)]
        for o in offsets:
            vector = v.load(source, o)
            for r, entry in enumerate(entries):
                builder.store(v.fma(entry, vector, builder.load(sums[r, o])), sums[r, o])

    corner = builder.mul(data["tile"], long(TILE * width))
    x, out, total = (v.at(data[name], corner) for name in ("x", "out", "total"))
    for mode in range(3):
        with builder.if_then(builder.icmp_signed("==", data["mode"], long(mode))):
            a, b, c, d, e, f = (v.broadcast(data["factors"], k) for k in range(6))
            for (r, o), accumulator in sums.items():
                place = r * width + o
                own, ahead = v.load(x, place), place + _ROWS_AHEAD * TILE * width
                v.prefetch(out, ahead)
                new = v.fma(a, builder.load(accumulator), builder.fmul(b, own))
                if mode > 0:
                    old = v.load(out, place)
                    new = v.fma(c, old, new)
                if mode > 1:
                    v.prefetch(total, ahead)
                    change = v.fma(d, old, v.fma(e, own, builder.fmul(f, new)))
                    v.store(builder.fadd(change, v.load(total, place)), total, place)
                v.store(new, out, place)


def _product(widths: tuple[int, ...], prefetching: bool) -> Any:
    """Return the micro-kernel for blocks whose rows have one of these `widths` in bytes."""

    @intrinsic
    def product(
        _: Any, tile: Any, start: Any, stop: Any, next_stop: Any, later_start: Any, columns: Any, values: Any, x: Any,
        out: Any, total: Any, factors: Any, mode: Any,
    ) -> Any:  # fmt: skip
        names: tuple[str, ...] = ("tile", "start", "stop", "next_stop", "later_start")
        names += ("columns", "values", "x", "out", "total", "factors", "mode")
        kinds = (*[types.int64] * 5, columns, values, x, out, total, factors, types.int64)

        def generate(context: Any, builder: ir.IRBuilder, _signature: Any, arguments: Any) -> None:
            data = dict(zip(names, arguments, strict=True))
            block = context.make_array(x)(context, builder, data["x"])
            for name, kind in zip(names, kinds, strict=True):
                if isinstance(kind, types.Array):
                    data[name] = context.make_array(kind)(context, builder, data[name]).data
            v = _Vectors(builder, context.get_value_type(x.dtype), x.dtype.bitwidth // 8, prefetching)
            panel = v.lanes * vector_shape()[1]
            for width in (each // v.itemsize for each in widths):
                matches = builder.icmp_signed("==", builder.extract_value(block.shape, 1), ir.IntType(64)(width))
                with builder.if_then(matches):
                    for first in range(0, width, panel):
                        _emit_panel(v, data, width, list(range(first, min(first + panel, width), v.lanes)))

        return types.void(*kinds), generate

    return product


tile_row_product = _product((ROW_BYTES, NARROW_BYTES), prefetching=True)
"""Multiplies tiles `start` to `stop` of tile row `tile` into a block, with the recurrence fused into the store.

With (a, b, c, d, e, f) = `factors`:
mode 0: out ← a·A x + b·x;   mode 1: out ← a·A x + b·x + c·out;
mode 2: as 1, and total += d·(old out) + e·x + f·(new out).
`next_stop` and `later_start`, of the tile rows to come, only steer the prefetching.
"""
ROWS_IN_CACHE = 1000
"""Up to so many rows, a recurrence's three narrow blocks fit into one core's cache."""
product_in_cache = _product((NARROW_BYTES,), prefetching=False)
"""The same for a narrow block that is in the cache already."""
