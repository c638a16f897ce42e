"""The direct sums between boxes that are not translated.

The sources that one box sees are gathered side by side, so that the loops over them are long
enough to vectorise. A symmetric block is computed once and used both ways. Each task writes its
sums to a buffer of its own, and the buffers are added in order, whatever the number of threads.
"""

from typing import NamedTuple

import numpy as np

from ....kernels import Kernel
from ....kernels._compiled import Profile, apply_profile
from ....utils.jit import inline, jit, jit_fast
from ....utils.parallel import ordered_map
from ....utils.typing import Array
from ...geometry.octree import concatenated_ranges

# A strip of ROWS x WIDTH kernel values stays in the first-level cache with its sources.
ROWS, WIDTH = 8, 256
# Blocks are cut to this side, so that no task is long.
LONGEST_SIDE = 2048
# Pairs in a task: some milliseconds. A gathered source costs about as much as GATHER_WORK pairs.
TASK_WORK, GATHER_WORK = 4_000_000, 8


class Task(NamedTuple):
    blocks: Array
    runs: Array
    """Where each run of blocks with the same targets starts, and where the last one ends."""
    written: Array
    """Rows of (first point, count): whose sums the task's buffer holds, in order."""


class NearField:
    """The sum over `blocks`, rows of (first target, end, first source, end), without i = j."""

    def __init__(
        self, kernel: Kernel, targets: Array, sources: Array, blocks: Array, n_threads: int
    ) -> None:
        self.profile, self.n_threads = Profile(kernel), n_threads
        self.symmetric = targets is sources
        self.sources = _by_axis(sources)
        self.targets = self.sources if self.symmetric else _by_axis(targets)
        self.blocks = _tidy(blocks, self.symmetric)
        height, width = (self.blocks[:, 1::2] - self.blocks[:, ::2]).T
        task = ((height + GATHER_WORK) * width).cumsum() // TASK_WORK
        parts = np.split(self.blocks, np.flatnonzero(np.diff(task)) + 1)
        self.tasks = [_task(blocks, self.symmetric) for blocks in parts]

    def add(self, charges: Array, out: Array, pull: bool = False) -> None:
        """Add the sums to `out`. Both arrays hold one vector to a row.

        With `pull`, there is one row of charges, and row m of `out` gets the sum of
        K(x, y) (y - x)[m] charge(y).
        """

        def sums(task: Task) -> Array:
            # The spare end takes what has no owner: the column sums of a rectangular problem.
            buffer = np.zeros((len(out), task.written[:, 1].sum() + WIDTH))
            _sum_blocks(
                self.profile.address,
                self.profile.params,
                self.targets,
                self.sources,
                task.blocks,
                task.runs,
                self.symmetric,
                True if pull else None,
                charges,
                buffer,
                np.empty((len(self.sources), WIDTH)),
                np.empty((len(charges), WIDTH)),
                np.empty(ROWS * WIDTH),
            )
            return buffer

        for buffer, task in zip(ordered_map(sums, self.tasks, self.n_threads), self.tasks):
            _add_buffer(task.written, buffer, out)
        self.profile.raise_failure()


def _by_axis(points: Array) -> Array:
    """One axis to a row, and at least three rows, which the distance loop takes at once."""
    axes = np.zeros((max(3, points.shape[1]), len(points)))
    axes[: points.shape[1]] = points.T
    return axes


def _tidy(blocks: Array, symmetric: bool) -> Array:
    """Cut long blocks, sort them by their targets, and join those that continue one another."""
    for side in (0, 2):
        pieces = -(-(blocks[:, side + 1] - blocks[:, side]) // LONGEST_SIDE)
        if (pieces != 1).any():
            blocks = np.repeat(blocks, pieces, axis=0)
            blocks[:, side] += concatenated_ranges(np.zeros_like(pieces), pieces) * LONGEST_SIDE
            blocks[:, side + 1] = np.minimum(blocks[:, side + 1], blocks[:, side] + LONGEST_SIDE)
    if symmetric:
        blocks = blocks[blocks[:, 0] <= blocks[:, 2]]
    # A block on the diagonal leads its run. A level's others come in the order of their sources,
    # which a stable sort keeps.
    key = blocks[:, 0] * (LONGEST_SIDE + 1) + (blocks[:, 1] - blocks[:, 0])
    order = np.argsort(2 * key + (blocks[:, 0] != blocks[:, 2]), kind="stable")
    blocks, key = blocks[order], key[order]
    opens = np.ones(len(blocks) + 1, bool)
    opens[1:-1] = (key[1:] != key[:-1]) | (blocks[1:, 2] != blocks[:-1, 3])
    opens[1:-1] |= blocks[1:, 2] // LONGEST_SIDE != blocks[:-1, 2] // LONGEST_SIDE
    joined = blocks[opens[:-1]]
    joined[:, 3] = blocks[opens[1:], 3]
    return np.ascontiguousarray(joined)


def _task(blocks: Array, symmetric: bool) -> Task:
    """A run's buffer holds the sums of its targets, then, if symmetric, those of its sources."""
    opens = np.diff(blocks[:, :2], axis=0, prepend=-1).any(axis=1)
    written = blocks.reshape(-1, 2, 2)[np.column_stack([opens, np.full(len(blocks), symmetric)])]
    written[:, 1] -= written[:, 0]
    return Task(blocks, np.append(np.flatnonzero(opens), len(blocks)), written)


@jit_fast
def _sum_blocks(
    address: int,
    params: Array,
    targets: Array,
    sources: Array,
    blocks: Array,
    runs: Array,
    symmetric: bool,
    pull: bool | None,
    charges: Array,
    buffer: Array,
    points: Array,
    weights: Array,
    strip: Array,
) -> None:
    """Write a task's sums to `buffer`. The last three arrays are room to work in.

    `pull` is None or True, so that the branch not taken is never compiled.
    """
    place = 0
    for run in range(len(runs) - 1):
        block, last = runs[run], runs[run + 1]
        first, end, source = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        own, place = place - first, place + end - first
        while block < last:
            # A symmetric run starts with its own targets as sources. Of those, only j > i counts.
            overlap = source if symmetric and source < end else end
            width = 0
            while width < WIDTH and block < last:
                count = min(WIDTH - width, blocks[block, 3] - source)
                _copy_columns(sources, source, points, width, count)
                _copy_columns(charges, source, weights, width, count)
                width, source = width + count, source + count
                if source == blocks[block, 3]:
                    block += 1
                    source = blocks[min(block, last - 1), 2]
            for row in range(first, min(end, overlap + width), ROWS):
                rows = row, min(ROWS, end - row)
                _fill_distances(targets, rows, points, width, strip)
                if pull is not None:
                    _add_further_axes(targets, rows, points, width, strip)
                apply_profile(address, params, strip, rows[1] * width)
                for i in range(ROWS):
                    unused = min(width, row + i - overlap + 1) if i < rows[1] else width
                    for j in range(unused):
                        strip[np.uint64(i * width + j)] = 0.0
                at = own + row, place if symmetric else buffer.shape[1] - WIDTH
                if pull is None:
                    _add_products(strip, rows, width, charges, weights, buffer, at)
                else:
                    _add_pulls(strip, rows, width, charges, weights, buffer, at, targets, points)
            if symmetric:
                place += width


# Unsigned indices spare the inner loops below a test for negative ones, which would stop them
# vectorising. `rows` is (first target, count), and `at` is where the sums of the strip's rows and
# those of its columns start in the buffer.


@inline
def _copy_columns(origin: Array, first: int, destination: Array, place: int, count: int) -> None:
    for c in range(len(origin)):
        for j in range(count):
            destination[c, np.uint64(place + j)] = origin[c, np.uint64(first + j)]


@inline
def _fill_distances(
    targets: Array, rows: tuple[int, int], points: Array, width: int, strip: Array
) -> None:
    for i in range(rows[1]):
        x, y, z = targets[0, rows[0] + i], targets[1, rows[0] + i], targets[2, rows[0] + i]
        for j in range(width):
            dx, dy, dz = points[0, j] - x, points[1, j] - y, points[2, j] - z
            strip[np.uint64(i * width + j)] = dx * dx + dy * dy + dz * dz


@jit_fast
def _add_further_axes(
    targets: Array, rows: tuple[int, int], points: Array, width: int, strip: Array
) -> None:
    for axis in range(3, len(targets)):
        for i in range(rows[1]):
            x = targets[axis, rows[0] + i]
            for j in range(width):
                dx = points[axis, j] - x
                strip[np.uint64(i * width + j)] += dx * dx


@inline
def _add_products(
    strip: Array,
    rows: tuple[int, int],
    width: int,
    charges: Array,
    weights: Array,
    buffer: Array,
    at: tuple[int, int],
) -> None:
    """Add strip @ weights and strip.T @ charges, four rows at a time; spare rows are zero."""
    row, last = rows[0], charges.shape[1] - 1
    for c in range(len(buffer)):
        for i in range(0, rows[1], 4):
            u0, u1 = charges[c, min(row + i, last)], charges[c, min(row + i + 1, last)]
            u2, u3 = charges[c, min(row + i + 2, last)], charges[c, min(row + i + 3, last)]
            s0 = s1 = s2 = s3 = 0.0
            for j in range(width):
                k, v = i * width + j, weights[c, j]
                a0, a1 = strip[np.uint64(k)], strip[np.uint64(k + width)]
                a2, a3 = strip[np.uint64(k + 2 * width)], strip[np.uint64(k + 3 * width)]
                s0, s1, s2, s3 = s0 + a0 * v, s1 + a1 * v, s2 + a2 * v, s3 + a3 * v
                buffer[c, np.uint64(at[1] + j)] += a0 * u0 + a1 * u1 + a2 * u2 + a3 * u3
            buffer[c, at[0] + i] += s0
            buffer[c, at[0] + i + 1] += s1
            buffer[c, at[0] + i + 2] += s2
            buffer[c, at[0] + i + 3] += s3


@jit_fast
def _add_pulls(
    strip: Array,
    rows: tuple[int, int],
    width: int,
    masses: Array,
    weights: Array,
    buffer: Array,
    at: tuple[int, int],
    targets: Array,
    points: Array,
) -> None:
    for axis in range(len(buffer)):
        for i in range(rows[1]):
            x, mass, total = targets[axis, rows[0] + i], masses[0, rows[0] + i], 0.0
            for j in range(width):
                step = strip[np.uint64(i * width + j)] * (points[axis, j] - x)
                total += step * weights[0, j]
                buffer[axis, np.uint64(at[1] + j)] -= step * mass
            buffer[axis, at[0] + i] += total


@jit
def _add_buffer(written: Array, buffer: Array, out: Array) -> None:
    for c in range(len(out)):
        place = 0
        for part in range(len(written)):
            first, count = written[part, 0], written[part, 1]
            for i in range(count):
                out[c, np.uint64(first + i)] += buffer[c, np.uint64(place + i)]
            place += count
