"""Short rows of a fixed length as one vector. Numba would unroll such a loop, and then not vectorise it."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

WIDTH = 40
"""Doubles in a row: the 35 monomials of the three-body part, and room to fill whole registers."""


@intrinsic
def add_scaled(_: Any, target: Any, factor: Any, source: Any) -> Any:
    """Add `factor` times `source` to `target`: contiguous rows of WIDTH doubles. The factor is a number or a row."""

    def generate(context: Any, builder: ir.IRBuilder, _signature: Any, arguments: Any) -> None:
        row, index = ir.VectorType(ir.DoubleType(), WIDTH), ir.IntType(32)

        def address(kind: Any, array: Any) -> Any:
            return builder.bitcast(context.make_array(kind)(context, builder, array).data, row.as_pointer())

        if isinstance(factor, types.Array):
            factors = builder.load(address(factor, arguments[1]), align=8)
        else:
            single = builder.insert_element(row(ir.Undefined), arguments[1], index(0))
            factors = builder.shuffle_vector(single, single, ir.VectorType(index, WIDTH)(None))
        sums, terms = address(target, arguments[0]), builder.load(address(source, arguments[2]), align=8)
        scaled = builder.fmul(factors, terms, flags=["contract"])
        builder.store(builder.fadd(builder.load(sums, align=8), scaled, flags=["contract"]), sums, align=8)

    return types.void(target, factor, source), generate
