"""The direct sums between boxes that are not translated.

The sources that one box sees are gathered side by side, so that the loops over them are long
enough to vectorise. A symmetric block is computed once and used both ways. Each task writes its
sums to a buffer of its own, and the buffers are added in order, whatever the number of threads.
"""

import numpy as np

from ...._jit import jit, jit_fast
from ...._threads import ordered_map
from ...._typing import Array
from ....kernels import Kernel
from ....kernels._compiled import Profile, apply_profile
from ...geometry.boxtree import concatenated_ranges

# A strip of ROWS x WIDTH kernel values stays in the first-level cache with its sources.
ROWS, WIDTH = 8, 256
# Blocks are cut to this side, so that no task is long.
LONGEST_SIDE = 2048
# Pairs in a task: some milliseconds. A gathered source costs about as much as GATHER_WORK pairs.
TASK_WORK, GATHER_WORK = 4_000_000, 8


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
        self.tasks = np.split(self.blocks, np.flatnonzero(np.diff(task)) + 1)

    def add(self, charges: Array, out: Array, pull: bool = False) -> None:
        """Add the sums to `out`. Both arrays hold one vector to a row.

        With `pull`, there is one row of charges, and row m of `out` gets the sum of
        K(x, y) (y - x)[m] charge(y).
        """

        def sums(blocks: Array) -> Array:
            sides = blocks[:, 1::2] - blocks[:, ::2]
            room = sides[:, 0].sum() + ROWS + (sides[:, 1].sum() if self.symmetric else 0)
            buffer = np.empty((len(out), room))
            _sum_blocks(
                self.profile.address,
                self.profile.params,
                self.targets,
                self.sources,
                blocks,
                self.symmetric,
                True if pull else None,
                charges,
                buffer,
                np.empty((len(self.sources) + len(charges) + len(out), WIDTH)),
                np.empty(ROWS * WIDTH),
            )
            return buffer

        buffers = ordered_map(sums, self.tasks, self.n_threads)
        for buffer, blocks in zip(buffers, self.tasks):
            _add_sums(blocks, self.symmetric, buffer, out)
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
    # The pairs of one target box come in the order of their sources, which a stable sort keeps.
    key = blocks[:, 0] * (LONGEST_SIDE + 1) + (blocks[:, 1] - blocks[:, 0])
    order = np.argsort(key, kind="stable")
    blocks, key = blocks[order], key[order]
    opens = np.ones(len(blocks) + 1, bool)
    opens[1:-1] = (key[1:] != key[:-1]) | (blocks[1:, 2] != blocks[:-1, 3])
    opens[1:-1] |= blocks[1:, 2] // LONGEST_SIDE != blocks[:-1, 2] // LONGEST_SIDE
    joined = blocks[opens[:-1]]
    joined[:, 3] = blocks[opens[1:], 3]
    return np.ascontiguousarray(joined)


@jit_fast
def _sum_blocks(
    address: int,
    params: Array,
    targets: Array,
    sources: Array,
    blocks: Array,
    symmetric: bool,
    pull: bool | None,
    charges: Array,
    buffer: Array,
    gathered: Array,
    strip: Array,
) -> None:
    """For each run of blocks with the same targets, write their sums, then their sources' sums.

    The rows of `gathered` hold coordinates, then charges, then the sources' sums. `pull` is None
    or True, so that the branch not taken is never compiled. Unsigned indices spare the inner loops
    a test for negative ones.
    """
    n_axes, n_out = len(sources), len(buffer)
    back = n_axes + len(charges)
    block, place = 0, 0
    while block < len(blocks):
        first, end = blocks[block, 0], blocks[block, 1]
        own = place - first
        for c in range(n_out):
            for i in range(end - first + ROWS):
                buffer[c, np.uint64(place + i)] = 0.0
        place += end - first
        source = blocks[block, 2]
        while block < len(blocks) and blocks[block, 0] == first and blocks[block, 1] == end:
            # Sources from `overlap` on are targets too; there, only j > i counts.
            overlap = source if symmetric and source < end else end
            width = 0
            while width < WIDTH:
                count = min(WIDTH - width, blocks[block, 3] - source)
                for c in range(n_axes):
                    for j in range(count):
                        gathered[c, np.uint64(width + j)] = sources[c, np.uint64(source + j)]
                for c in range(len(charges)):
                    for j in range(count):
                        value = charges[c, np.uint64(source + j)]
                        gathered[np.uint64(n_axes + c), np.uint64(width + j)] = value
                width, source = width + count, source + count
                if source == blocks[block, 3]:
                    block += 1
                    if block == len(blocks) or blocks[block, 0] != first or blocks[block, 1] != end:
                        break
                    source = blocks[block, 2]
                    if symmetric and source < end:
                        break
            for c in range(n_out):
                for j in range(width):
                    gathered[np.uint64(back + c), j] = 0.0
            for row in range(first, min(end, overlap + width), ROWS):
                n_rows = min(ROWS, end - row)
                for i in range(n_rows):
                    x, y, z = targets[0, row + i], targets[1, row + i], targets[2, row + i]
                    for j in range(width):
                        dx, dy, dz = gathered[0, j] - x, gathered[1, j] - y, gathered[2, j] - z
                        strip[np.uint64(i * width + j)] = dx * dx + dy * dy + dz * dz
                    if pull is not None:
                        for axis in range(3, n_axes):
                            x = targets[axis, row + i]
                            for j in range(width):
                                dx = gathered[np.uint64(axis), j] - x
                                strip[np.uint64(i * width + j)] += dx * dx
                apply_profile(address, params, strip, n_rows * width)
                for k in range(n_rows * width, (n_rows + 3) // 4 * 4 * width):
                    strip[np.uint64(k)] = 0.0
                for i in range(n_rows):
                    for j in range(min(width, row + i - overlap + 1)):
                        strip[np.uint64(i * width + j)] = 0.0
                for c in range(n_out):
                    sums = np.uint64(back + c)
                    if pull is None:
                        charge = np.uint64(n_axes + c)
                        for i in range(0, n_rows, 4):
                            s0 = s1 = s2 = s3 = u0 = u1 = u2 = u3 = 0.0
                            if symmetric:
                                u0, u1 = charges[c, row + i], charges[c, min(row + i + 1, end - 1)]
                                u2 = charges[c, min(row + i + 2, end - 1)]
                                u3 = charges[c, min(row + i + 3, end - 1)]
                            for j in range(width):
                                k = i * width + j
                                a0, a1 = strip[np.uint64(k)], strip[np.uint64(k + width)]
                                a2 = strip[np.uint64(k + 2 * width)]
                                a3 = strip[np.uint64(k + 3 * width)]
                                v = gathered[charge, j]
                                s0, s1, s2, s3 = s0 + a0 * v, s1 + a1 * v, s2 + a2 * v, s3 + a3 * v
                                gathered[sums, j] += a0 * u0 + a1 * u1 + a2 * u2 + a3 * u3
                            buffer[c, own + row + i] += s0
                            buffer[c, own + row + i + 1] += s1
                            buffer[c, own + row + i + 2] += s2
                            buffer[c, own + row + i + 3] += s3
                    else:
                        for i in range(n_rows):
                            x, mass, total = targets[c, row + i], charges[0, row + i], 0.0
                            for j in range(width):
                                step = strip[np.uint64(i * width + j)] * (gathered[c, j] - x)
                                total += step * gathered[np.uint64(n_axes), j]
                                gathered[sums, j] -= step * mass
                            buffer[c, own + row + i] += total
            if symmetric:
                for c in range(n_out):
                    for j in range(width):
                        buffer[c, np.uint64(place + j)] = gathered[np.uint64(back + c), j]
                place += width


@jit
def _add_sums(blocks: Array, symmetric: bool, buffer: Array, out: Array) -> None:
    """Add a task's buffer to `out`, reading it in the order that `_sum_blocks` wrote it."""
    for c in range(len(out)):
        place, first, end = 0, -1, -1
        for block in range(len(blocks)):
            if blocks[block, 0] != first or blocks[block, 1] != end:
                first, end = blocks[block, 0], blocks[block, 1]
                for i in range(end - first):
                    out[c, np.uint64(first + i)] += buffer[c, np.uint64(place + i)]
                place += end - first
            if symmetric:
                source, count = blocks[block, 2], blocks[block, 3] - blocks[block, 2]
                for j in range(count):
                    out[c, np.uint64(source + j)] += buffer[c, np.uint64(place + j)]
                place += count
