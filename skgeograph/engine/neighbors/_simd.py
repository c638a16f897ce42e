"""Vector instructions for the compiled loops of the neighbour searches.

LLVM's loop vectoriser neither keeps a tile of sums in registers nor finds the processor's
instruction for products of bytes, so these few steps state their vectors outright. All but the
product of bytes are plain LLVM operations, and that one gives the same integers on any processor.

Arrays are C-contiguous, and a position counts entries as if the array were flat. A *panel* holds
`PANEL` rows column by column, so that one load takes the same column of many rows. In a panel of
bytes, a column is four consecutive bytes of a row, held as one int32.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from ...utils.jit import intrinsic
from ...utils.processor import target_features

# A tile of products is TILE rows against one panel: sixteen AVX-512 registers.
TILE = 4
PANEL = 64
# Rows that are quantised have a multiple of this many entries.
LANES = 16
# Stored bytes are 1 to 63, and a query's -63 to 63. Eight of their products then fit in 16 bits,
# so that AVX2 needs to widen its sums only once in BYTE_COLUMNS columns.
LARGEST_BYTE = 63
ZERO_POINT = 32
BYTE_COLUMNS = 4

_I8, _I16, _I32, _I64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))
_F32 = ir.FloatType()
# Adding this to a float32 rounds it to an integer, which is left in the low bits.
_ROUNDER = 1.5 * 2.0**23


class _Emitter:
    """An IR builder with shorthands for vectors, and the features of the target processor."""

    def __init__(self, context: Any, builder: Any, features: frozenset[str]) -> None:
        self.context, self.builder = context, builder
        self.features = features
        self.lanes = 16 if "avx512bw" in self.features else 8 if "avx" in self.features else 4
        narrow_vnni = "avxvnni" in features or {"avx512vnni", "avx512vl"} <= features
        self.has_vnni = "avx512vnni" in features if self.lanes == 16 else narrow_vnni

    def __getattr__(self, name: str) -> Any:
        return getattr(self.builder, name)

    def address(self, array: Any, position: Any, offset: int, count: int) -> Any:
        position = self.add(position, _I64(offset))
        if self.context.enable_boundscheck:
            for end in (position, self.add(position, _I64(count - 1))):
                cgutils.do_boundscheck(self.context, self.builder, end, array.nitems)
        entry = array.data.type.pointee
        kind = ir.VectorType(entry, count) if count > 1 else entry
        return self.bitcast(self.gep(array.data, [position]), kind.as_pointer())

    def read(self, array: Any, position: Any, offset: int = 0, count: int = 1) -> Any:
        return self.load(self.address(array, position, offset, count), align=1)

    def write(self, value: Any, array: Any, position: Any, offset: int = 0) -> None:
        count = getattr(value.type, "count", 1)
        self.store(value, self.address(array, position, offset, count), align=1)

    def pick(self, a: Any, b: Any, lanes: Any) -> Any:
        return self.shuffle_vector(a, b, ir.VectorType(_I32, len(lanes))(list(lanes)))

    def repeat(self, value: Any, count: int) -> Any:
        first = self.insert_element(ir.VectorType(value.type, count)(ir.Undefined), value, _I32(0))
        return self.pick(first, first, [0] * count)

    def fold(self, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
        while (count := vector.type.count) > 1:
            halves = range(count // 2), range(count // 2, count)
            vector = combine(*(self.pick(vector, vector, half) for half in halves))
        return self.extract_element(vector, _I32(0))

    def larger(self, a: Any, b: Any) -> Any:
        return self.select(self.fcmp_ordered(">", a, b), a, b)

    def named(self, name: str, returns: Any, *operands: Any) -> Any:
        signature = ir.FunctionType(returns, [operand.type for operand in operands])
        return self.call(cgutils.get_or_insert_function(self.module, signature, name), operands)

    def add_product(self, total: Any, a: Any, b: Any) -> Any:
        return self.fadd(total, self.fmul(a, b, flags=("contract",)), flags=("contract",))

    def add_byte_products(self, total: Any, columns: list[tuple[Any, Any]]) -> Any:
        """Add to each int32 lane the products of its bytes, in pairs of stored and signed ones."""
        if "avx2" not in self.features or self.has_vnni:
            for stored, signed in columns:
                total = self.add_byte_column(total, stored, signed)
            return total
        bits = 32 * self.lanes
        octets, shorts = ir.VectorType(_I8, bits // 8), ir.VectorType(_I16, bits // 16)
        multiply, widen = {
            256: ("llvm.x86.avx2.pmadd.ub.sw", "llvm.x86.avx2.pmadd.wd"),
            512: ("llvm.x86.avx512.pmaddubs.w.512", "llvm.x86.avx512.pmaddw.d.512"),
        }[bits]
        sums = shorts(None)
        for column in columns:
            operands = (self.bitcast(x, octets) for x in column)
            sums = self.add(sums, self.named(multiply, shorts, *operands))
        ones = self.repeat(_I16(1), shorts.count)
        return self.add(total, self.named(widen, total.type, sums, ones))

    def add_byte_column(self, total: Any, stored: Any, signed: Any) -> Any:
        """Add to each int32 lane the four products of the bytes in that lane."""
        words, bits = total.type, 32 * self.lanes
        if self.has_vnni:
            return self.named(f"llvm.x86.avx512.vpdpbusd.{bits}", words, total, stored, signed)
        if "dotprod" in self.features:
            a, b = (self.bitcast(x, ir.VectorType(_I8, bits // 8)) for x in (stored, signed))
            return self.named("llvm.aarch64.neon.sdot.v4i32.v16i8", words, total, a, b)
        for byte in range(4):
            left, right = (self.repeat(_I32(shift), self.lanes) for shift in (24 - 8 * byte, 24))
            a, b = (self.ashr(self.shl(x, left), right) for x in (stored, signed))
            total = self.add(total, self.mul(a, b))
        return total

    def tile_sums(self, left: Any, row: Any, panels: Any, panel: Any, finish: Any) -> None:
        """Call finish(i, j, sums) with left[row + i] times the panel's rows from j on."""
        depth, entry = self.extract_value(left.shape, 1), left.data.type.pointee
        unrolled = 1 if entry == _F32 else BYTE_COLUMNS
        vector = ir.VectorType(entry, self.lanes)
        # x86 processors before AVX-512 have only sixteen registers.
        across = 2 if "sse2" in self.features and self.lanes < 16 else 4
        cells = [(i, j * self.lanes) for i in range(TILE) for j in range(across)]
        sums = {cell: cgutils.alloca_once(self.builder, vector) for cell in cells}
        starts = [self.mul(self.add(row, _I64(i)), depth) for i in range(TILE)]
        with cgutils.for_range(self.builder, _I64(PANEL // (across * self.lanes))) as strip:
            first = self.mul(strip.index, _I64(across * self.lanes))
            for total in sums.values():
                self.store(vector(None), total)
            steps = cgutils.for_range_slice(self.builder, _I64(0), depth, _I64(unrolled))
            with steps as (column, _):
                place = self.mul(self.add(self.mul(panel, depth), column), _I64(PANEL))
                for (i, j), total in sums.items():
                    pairs = [
                        (
                            self.read(panels, self.add(place, first), j + c * PANEL, self.lanes),
                            self.repeat(
                                self.read(left, self.add(starts[i], column), c), self.lanes
                            ),
                        )
                        for c in range(unrolled)
                    ]
                    if entry == _F32:
                        self.store(self.add_product(self.load(total), *pairs[0]), total)
                    else:
                        self.store(self.add_byte_products(self.load(total), pairs), total)
            for (i, j), total in sums.items():
                finish(i, self.add(first, _I64(j)), self.load(total))

    def row_start(self, array: Any, row: Any) -> Any:
        return self.mul(row, self.extract_value(array.shape, 1))


def _instruction(returns: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(emitter, *operands)` callable from compiled code. Integers arrive as int64."""

    def define(emit: Callable[..., Any]) -> Any:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            operands = []
            for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, args[0])):
                if isinstance(kind, types.Array):
                    assert kind.layout == "C"
                    value = context.make_array(kind)(context, builder, value)
                elif isinstance(kind, types.Integer):
                    value = context.cast(builder, value, kind, types.int64)
                operands.append(value)
            emitter = _Emitter(context, builder, target_features(*context.codegen().magic_tuple()))
            result = emit(emitter, *operands)
            return context.get_dummy_value() if returns is types.none else result

        def infer(typing_context: Any, *args: Any) -> Any:
            return returns(types.StarArgTuple.from_types(args)), lower

        infer.__name__, infer.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(infer)

    return define


@_instruction(types.none)
def float_tile(e: Any, left: Any, row: Any, panels: Any, panel: Any, bias: Any, out: Any) -> None:
    """Write one tile of out = left @ right.T + bias, where `panels` holds the rows of right."""
    start = e.mul(panel, _I64(PANEL))

    def finish(i: int, j: Any, sums: Any) -> None:
        column = e.add(start, j)
        place = e.add(e.row_start(out, e.add(row, _I64(i))), column)
        e.write(e.fadd(sums, e.read(bias, column, 0, e.lanes)), out, place)

    e.tile_sums(left, row, panels, panel, finish)


@_instruction(types.none)
def byte_tile(
    e: Any, left: Any, terms: Any, row: Any, panels: Any, panel_terms: Any, panel: Any, tile: Any
) -> None:
    """Fill `tile`, (TILE, PANEL), with the squared distances between quantised rows.

    `terms` is (rows, 3), as `quantise` writes it. `panel_terms` is (panels, 2, PANEL), with the
    steps and the squared norms of the stored rows.
    """

    def finish(i: int, j: Any, sums: Any) -> None:
        own = e.row_start(terms, e.add(row, _I64(i)))
        step, norm, total = (e.read(terms, own, column) for column in range(3))
        theirs = e.add(e.mul(panel, _I64(2 * PANEL)), j)
        steps, norms = (e.read(panel_terms, theirs, start, e.lanes) for start in (0, PANEL))
        shift = e.repeat(e.fmul(total, _F32(ZERO_POINT)), e.lanes)
        products = e.fmul(e.fsub(e.sitofp(sums, shift.type), shift), steps)
        norms = e.fadd(norms, e.repeat(norm, e.lanes))
        z = e.add_product(norms, products, e.repeat(e.fmul(step, _F32(-2)), e.lanes))
        e.write(z, tile, j, i * PANEL)

    e.tile_sums(left, row, panels, panel, finish)


@_instruction(types.none)
def quantise(
    e: Any,
    points: Any,
    row: Any,
    origins: Any,
    origin: Any,
    zero: Any,
    out: Any,
    terms: Any,
    i: Any,
) -> None:
    """Round points[row] − origins[origin] to bytes, which go to row i of the int32 array `out`.

    The bytes are multiples of a step, plus `zero`, and at most LARGEST_BYTE. terms[i] receives the
    step, the squared norm of the rounded row, and the sum of the multiples.
    """
    floats, ints = ir.VectorType(_F32, LANES), ir.VectorType(_I32, LANES)
    n_vectors = e.sdiv(e.extract_value(points.shape, 1), _I64(LANES))
    largest, squares, total = (cgutils.alloca_once_value(e.builder, floats(None)) for _ in range(3))

    def gaps(index: Any) -> Any:
        column = e.mul(index, _I64(LANES))
        pairs = (points, row), (origins, origin)
        return e.fsub(*(e.read(a, e.add(e.row_start(a, r), column), 0, LANES) for a, r in pairs))

    with cgutils.for_range(e.builder, n_vectors) as loop:
        sizes = e.named(f"llvm.fabs.v{LANES}f32", floats, gaps(loop.index))
        e.store(e.larger(sizes, e.load(largest)), largest)
    reach = e.larger(e.fold(e.load(largest), e.larger), _F32(2.0**-100))
    step = e.fdiv(reach, e.sitofp(e.sub(_I64(LARGEST_BYTE), zero), _F32))
    factor, rounder = e.repeat(e.fdiv(_F32(1), step), LANES), e.repeat(_F32(_ROUNDER), LANES)
    with cgutils.for_range(e.builder, n_vectors) as loop:
        shifted = e.add_product(rounder, gaps(loop.index), factor)
        multiples = e.fsub(shifted, rounder)
        e.store(e.add_product(e.load(squares), multiples, multiples), squares)
        e.store(e.fadd(e.load(total), multiples), total)
        codes = e.add(e.bitcast(shifted, ints), e.repeat(e.trunc(zero, _I32), LANES))
        codes = e.trunc(codes, ir.VectorType(_I8, LANES))
        place = e.add(e.row_start(out, i), e.mul(loop.index, _I64(LANES // 4)))
        e.write(e.bitcast(codes, ir.VectorType(_I32, LANES // 4)), out, place)
    norm = e.fmul(e.fmul(e.fold(e.load(squares), e.fadd), step), step)
    for column, value in enumerate([step, norm, e.fold(e.load(total), e.fadd)]):
        e.write(value, terms, e.row_start(terms, i), column)


@_instruction(types.int64)
def at_most(e: Any, array: Any, position: Any, bound: Any) -> Any:
    """The bit mask of those of the PANEL entries from `position` on that do not exceed `bound`."""
    flags = e.fcmp_ordered("<=", e.read(array, position, 0, PANEL), e.repeat(bound, PANEL))
    return e.bitcast(flags, _I64)


@_instruction(types.none)
def prefetch(e: Any, array: Any, position: Any) -> None:
    """Start to fetch an entry from memory. It need not exist."""
    address = e.bitcast(e.gep(array.data, [position]), cgutils.voidptr_t)
    e.named("llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(2), _I32(1))


@_instruction(types.int64)
def count_at_most(e: Any, array: Any, position: Any, size: Any, bound: Any) -> Any:
    """How many of `size` int32 entries from `position` on do not exceed `bound`.

    Entries are read up to the next multiple of LANES, so those must exist and exceed it.
    """
    ints = ir.VectorType(_I32, LANES)
    counts = cgutils.alloca_once_value(e.builder, ints(None))
    bounds = e.repeat(e.trunc(bound, _I32), LANES)
    with cgutils.for_range_slice(e.builder, _I64(0), size, _I64(LANES)) as (column, _):
        flags = e.icmp_signed("<=", e.read(array, e.add(position, column), 0, LANES), bounds)
        e.store(e.add(e.load(counts), e.zext(flags, ints)), counts)
    return e.zext(e.fold(e.load(counts), e.add), _I64)


@_instruction(types.int64)
def lowest_bit(e: Any, mask: Any) -> Any:
    """The place of the lowest bit that is set."""
    return e.cttz(mask, cgutils.true_bit)


@_instruction(types.float64)
def squared_distance(e: Any, A: Any, i: Any, B: Any, j: Any, ahead: Any, zero: Any) -> Any:
    """The squared distance from A[i] to B[j], summed in the type of `zero`.

    B[ahead] is meanwhile fetched.
    """
    d, double = e.extract_value(A.shape, 1), ir.DoubleType()
    whole = e.and_(d, _I64(-LANES))

    def add_squares(total: Any, column: Any, count: int) -> None:
        a, b = (e.read(X, e.add(e.row_start(X, r), column), 0, count) for X, r in ((A, i), (B, j)))
        kind = total.type.pointee
        gaps = e.fsub(*(x if x.type == kind else e.fpext(x, kind) for x in (a, b)))
        e.store(e.add_product(e.load(total), gaps, gaps), total)

    sums = cgutils.alloca_once_value(e.builder, ir.VectorType(zero.type, LANES)(None))
    with cgutils.for_range_slice(e.builder, _I64(0), whole, _I64(LANES)) as (column, _):
        add_squares(sums, column, LANES)
        for line in range(0, LANES, 8 if B.data.type.pointee == double else LANES):
            address = e.address(B, e.add(e.row_start(B, ahead), column), line, 1)
            address = e.bitcast(address, cgutils.voidptr_t)
            e.named("llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(2), _I32(1))
    total = cgutils.alloca_once_value(e.builder, e.fold(e.load(sums), e.fadd))
    with cgutils.for_range_slice(e.builder, whole, d, _I64(1)) as (column, _):
        add_squares(total, column, 1)
    return e.load(total) if zero.type == double else e.fpext(e.load(total), double)
