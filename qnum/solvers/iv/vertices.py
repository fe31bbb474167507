"""Visits the vertices inside one small box, and every cell that meets each of them.

A row is (w, −y, z): the fit is above it where (w, −y)·(θ, 1) > 0. `ks` and `ls` are tuples of
length k and L (the number of instruments), so that both are constants of the compiled code.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qnum.compiled import inner
from qsym.core.symbols import Floats

Integers = NDArray[np.int64]
Size = tuple[int, ...]

TIE = 1e-11  # relative size below which a residual or a pivot is zero
CORNER, HALF, MOMENTS, INWARD = range(4)  # a record's vectors
CELL, VERTEX, BASIS = range(3)  # and its whole numbers
BEST, SLACK, COUNT, OVERFLOW = range(4)


class Problem(NamedTuple):
    """Rows from `n` on are the box's faces: the fit may not be above them.

    The moments are `root`′ times a sum of the rows' z. `keys` name the rows: a sum of keys
    names a cell or a vertex. `orders` lists the permutations of k things.
    """

    rows: Floats
    n: int
    root: Floats
    norm: float
    keys: Integers
    orders: Integers
    ks: Size
    ls: Size


class Box(NamedTuple):
    """The points from `low` to `high` on one face of the cube. The rows `crossing[:m]` cross it.

    `middle` is the sum of z with each of those counted as one half; `key` names the others' sides.
    """

    low: Floats
    high: Floats
    face: int
    crossing: Integers
    m: int
    middle: Floats
    key: int


class Found(NamedTuple):
    """The corners of the best cells so far, and `state`: BEST, SLACK, COUNT and OVERFLOW."""

    vectors: Floats
    names: Integers
    state: Floats


class Scratch(NamedTuple):
    inverse: Floats
    vectors: Floats
    coordinates: Floats
    tied: Integers
    chosen: Integers


@inner
def norm_of(matrix: Floats, vector: Floats, norm: float, ls: Size) -> float:
    """The norm of matrix′ × vector."""
    total = 0.0
    for a in range(len(ls)):
        entry = 0.0
        for b in range(len(ls)):
            entry += matrix[b, a] * vector[b]
        entry = abs(entry)
        if norm == 1:
            total += entry
        elif norm == 2:
            total += entry * entry
        else:
            total = max(total, entry)
    return math.sqrt(total) if norm == 2 else total


@inner
def _invert(rows: Floats, index: Integers, chosen: Integers, inverse: Floats, ks: Size) -> bool:
    """Column j of the inverse moves the fit above chosen row j alone. False if there is none."""
    k = len(ks)
    for a in range(k):
        for b in range(k):
            inverse[a, b] = a == b
    for j in range(k):
        row, best, largest = index[chosen[j]], j, 0.0
        for b in range(k):
            entry, size = 0.0, 0.0
            for a in range(k):
                entry += rows[row, a] * inverse[a, b]
                size += abs(inverse[a, b])
            inverse[k, b] = entry
            if b >= j and abs(entry) > max(largest, TIE * size):
                best, largest = b, abs(entry)
        if largest == 0.0:
            return False
        for a in range(k + 1):
            inverse[a, j], inverse[a, best] = inverse[a, best], inverse[a, j]
        for a in range(k):
            inverse[a, j] /= inverse[k, j]
            for b in range(k):
                if b != j:
                    inverse[a, b] -= inverse[k, b] * inverse[a, j]
    return True


@inner
def _is_inside(theta: Floats, low: Floats, high: Floats, face: int, ks: Size) -> bool:
    """Whether (θ, 1) is a positive multiple of a point of the box, whose `face` is fixed."""
    k = len(ks)
    size = 1.0 if face == k else theta[face] * low[face]
    if size <= 0.0:
        return False
    for a in range(k + 1):
        value = theta[a] if a < k else 1.0
        margin = 1e-10 * (abs(value) + 1.0 if a < k else 1.0)
        if value < low[a] * size - margin or value > high[a] * size + margin:
            return False
    return True


@inner
def _record(found: Found, value: float, cell: int, vertex: int) -> int:
    """A free place for this corner of this cell, or -1 if it is no better or already there."""
    state = found.state
    if value > state[BEST] + state[SLACK]:
        return -1
    if value < state[BEST] - state[SLACK]:
        state[BEST], state[COUNT], state[OVERFLOW] = value, 0, 0
    count = int(state[COUNT])
    for place in range(count - 1, -1, -1):
        if found.names[place, CELL] == cell and found.names[place, VERTEX] == vertex:
            return -1
    if count == found.names.shape[0]:
        state[OVERFLOW] = 1
        return -1
    state[COUNT] += 1
    found.names[count, CELL], found.names[count, VERTEX] = cell, vertex
    return count


@inner
def _visit_cells(
    problem: Problem, found: Found, scratch: Scratch, index: Integers, ties: int, key: int
) -> None:
    """Leave the vertex along the basis's edges, each step far shorter than the one before.

    A tied row takes the side that the first edge not parallel to it gives. Over all bases, orders
    and directions this reaches each cell around the vertex, and nothing that is not a cell.
    """
    k, width = len(problem.ks), len(problem.ls)
    rows, half, moments = problem.rows, scratch.vectors[HALF], scratch.vectors[MOMENTS]
    vertex = 0
    for t in range(ties):
        vertex += problem.keys[scratch.tied[t]]
    for o in range(problem.orders.shape[0] if ties > k else 1):
        for bits in range(1 << k):
            cell, allowed = key, True
            for a in range(width):
                moments[a] = half[a]
            for t in range(ties):
                row, side = scratch.tied[t], 0.0
                for j in range(k - 1, -1, -1):
                    edge = problem.orders[o, j]
                    step = scratch.coordinates[t, edge] * (1 if bits >> edge & 1 else -1)
                    side = step if step != 0.0 else side
                allowed &= row < problem.n or side < 0.0
                cell += problem.keys[row] if side > 0.0 else 0
                for a in range(width):
                    moments[a] += math.copysign(0.5, side) * rows[row, k + 1 + a]
            if not allowed:
                continue
            value = norm_of(problem.root, moments, problem.norm, problem.ls)
            place = _record(found, value, cell, vertex)
            if place < 0:
                continue
            for a in range(width):
                for kind in range(INWARD):
                    found.vectors[place, kind, a] = scratch.vectors[kind, a]
                found.vectors[place, INWARD, a] = 0.0
            for j in range(k):
                edge = problem.orders[o, j]
                found.names[place, BASIS + j] = index[scratch.chosen[j]]
                length = (1 if bits >> edge & 1 else -1) * (1.0 if ties == k else 1e-9 ** (j / k))
                for a in range(k):
                    found.vectors[place, INWARD, a] += length * scratch.inverse[a, edge]


@inner
def _visit_vertex(problem: Problem, found: Found, scratch: Scratch, box: Box) -> None:
    """Give each crossing row its side of the vertex, and visit the cells among those that tie."""
    k, width, index, key = len(problem.ks), len(problem.ls), box.crossing, box.key
    rows, theta, half = problem.rows, scratch.vectors[CORNER], scratch.vectors[HALF]
    for a in range(width):
        half[a] = box.middle[a]
    reach, stretch = 1.0, 0.0
    for a in range(k):
        reach += abs(theta[a])
        for b in range(k):
            stretch += abs(scratch.inverse[a, b])
    ties = 0
    for i in range(box.m):
        row = index[i]
        gap = rows[row, k]
        for a in range(k):
            gap += rows[row, a] * theta[a]
        if abs(gap) <= reach * (TIE + 1e-15 * stretch):
            for j in range(k):
                step, size = 0.0, 0.0
                for a in range(k):
                    step += rows[row, a] * scratch.inverse[a, j]
                    size += abs(scratch.inverse[a, j])
                scratch.coordinates[ties, j] = step if abs(step) > 0.5 * TIE * size else 0.0
            scratch.tied[ties] = row
            ties += 1
        elif row >= problem.n and gap > 0.0:
            return
        else:
            key += problem.keys[row] if gap > 0.0 else 0
            for a in range(width):
                half[a] += math.copysign(0.5, gap) * rows[row, k + 1 + a]
    _visit_cells(problem, found, scratch, index, ties, key)


@inner
def visit_box(problem: Problem, found: Found, scratch: Scratch, box: Box, stop: Integers) -> None:
    """Try each k of the rows that cross the box, and visit their vertex if it lies inside."""
    k, ks, index, m = len(problem.ks), problem.ks, box.crossing, box.m
    rows, chosen, theta = problem.rows, scratch.chosen, scratch.vectors[CORNER]
    for j in range(k):
        chosen[j] = j
    while chosen[k - 1] < m and not (stop[0] and found.state[COUNT] > 0):
        if _invert(rows, index, chosen, scratch.inverse, ks):
            for a in range(k):
                theta[a] = 0.0
                for j in range(k):
                    theta[a] -= scratch.inverse[a, j] * rows[index[chosen[j]], k]
            if _is_inside(theta, box.low, box.high, box.face, ks):
                _visit_vertex(problem, found, scratch, box)
        last = k - 1
        while last > 0 and chosen[last] == m - k + last:
            last -= 1
        chosen[last] += 1
        for j in range(last + 1, k):
            chosen[j] = chosen[j - 1] + 1


@inner
def has_full_rank(rows: Floats, index: Integers, m: int, basis: Floats, ks: Size) -> bool:
    """Whether these rows can meet in a vertex at all (Gram-Schmidt, in `basis`)."""
    k, rank = len(ks), 0
    for i in range(m):
        for a in range(k):
            basis[rank, a] = rows[index[i], a]
        for step in range(2 * rank):
            share = 0.0
            for a in range(k):
                share += basis[rank, a] * basis[step % rank, a]
            for a in range(k):
                basis[rank, a] -= share * basis[step % rank, a]
        length = 0.0
        for a in range(k):
            length += basis[rank, a] ** 2
        if length > TIE**2:
            for a in range(k):
                basis[rank, a] /= math.sqrt(length)
            rank += 1
            if rank == k:
                return True
    return False
