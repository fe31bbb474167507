"""Branch and bound over all of θ for the least norm of the sample moments.

The half-space of (θ, 1) is covered by 2k + 1 faces of a cube, so no bounding box is needed. A
row whose hyperplane misses a box has a known side there. The other rows span a zonotope of
moments, and the box is dropped if all of that lies beyond the best norm so far. Every cell has a
vertex, so it is enough to visit the vertices in the boxes that remain.
"""

import math
from typing import NamedTuple

import numpy as np

from qnum.compiled import compiled, inner
from qnum.solvers.iv.vertices import (
    BASIS,
    BEST,
    CELL,
    CORNER,
    COUNT,
    MOMENTS,
    OVERFLOW,
    SLACK,
    Box,
    Found,
    Integers,
    Problem,
    Scratch,
    Size,
    has_full_rank,
    norm_of,
    visit_box,
)
from qsym.core.symbols import Floats

CENTRE, CELL_MOMENTS = 4, 5  # an answer's vectors, after those of the chosen record
LEAST, BOUND, CELLS, STATUS = range(4)
PROVEN, STOPPED, FULL, EMPTY = range(4)

_LEAF_ROWS = 4  # beyond k
_NARROWEST = 1e-11
_ROWS, _KEY, _FACE, _STALLS = range(4)


class Samples(NamedTuple):
    """A batch as `qnum.solvers.iv.arrangement` lays it out, with one entry for each sample.

    `dual` is the inverse of root′, `goals` are the corner rule's, and `cap` is the first cap.
    """

    rows: Floats
    start: Floats
    root: Floats
    dual: Floats
    steer: Floats
    goals: Floats
    cap: Floats


class Settings(NamedTuple):
    """What the samples share; see `Problem`. Another thread may set `stop[0]` to end the search."""

    n: int
    norm: float
    keys: Integers
    orders: Integers
    ks: Size
    ls: Size
    by_centre: bool
    stop: Integers


class Answers(NamedTuple):
    """Each sample's vectors, the rows through its corner, and LEAST, BOUND, CELLS and STATUS."""

    vectors: Floats
    bases: Integers
    outcomes: Floats


@inner
def _classify(
    problem: Problem, index: Integers, m: int, low: Floats, high: Floats, middle: Floats
) -> tuple[int, int]:
    """Move the rows that cross the box to the front, and add the others to `middle`.

    Returns how many cross (-1 if the box is outside the user's), and the others' key.
    """
    k, rows = len(problem.ks), problem.rows
    crossing, key, outside = np.uint64(0), 0, False
    for i in range(m):
        row = np.uint64(index[i])
        least, most = 0.0, 0.0
        for a in range(k + 1):
            one, other = rows[row, a] * low[a], rows[row, a] * high[a]
            least += one if one < other else other
            most += other if one < other else one
        margin = 1e-9 * (1.0 + abs(rows[row, k]) * high[k])
        above, below = least > margin, most < -margin
        # Sums in place of branches, which the processor could not predict.
        side = 0.5 * above - 0.5 * below
        for a in range(len(problem.ls)):
            middle[a] += side * rows[row, k + 1 + a]
        key += problem.keys[row] * above
        outside |= above & (row >= np.uint64(problem.n))
        index[i] = index[crossing]
        index[crossing] = row
        crossing += np.uint64(not (above | below))
    return (-1 if outside else int(crossing)), key


@inner
def _is_beyond(problem: Problem, box: Box, dual: Floats, limit: float, work: Floats) -> bool:
    """Whether a plane parts the zonotope from the ball of that norm (Frank-Wolfe steps)."""
    k, width, rows, middle = len(problem.ks), len(problem.ls), problem.rows, box.middle
    point, corner = work[0], work[1]
    dual_norm = np.inf if problem.norm == 1 else 2.0 if problem.norm == 2 else 1.0
    for a in range(width):
        point[a] = middle[a]
    for _ in range(k + 1):
        for a in range(width):
            corner[a] = middle[a]
        for i in range(box.m):
            row, along = np.uint64(box.crossing[i]), 0.0
            for a in range(width):
                along += point[a] * rows[row, k + 1 + a]
            side = math.copysign(0.5, along)
            for a in range(width):
                corner[a] -= side * rows[row, k + 1 + a]
        reach, length, stride = 0.0, 0.0, 0.0
        for a in range(width):
            reach += point[a] * corner[a]
            length += point[a] ** 2
            stride += (point[a] - corner[a]) ** 2
        if reach > limit * norm_of(dual, point, dual_norm, problem.ls):
            return True
        if reach < -length or stride == 0.0:
            break
        share = min((length - reach) / stride, 1.0)
        for a in range(width):
            point[a] += share * (corner[a] - point[a])
    return False


@compiled
def _subsets(m: int, k: int) -> float:
    count = 1.0
    for j in range(k):
        count *= (m - j) / (j + 1)
    return count


@compiled
def _faces(start: Floats, m: int, k: int) -> tuple[Floats, Integers]:
    """A stack that holds the cube's faces: each box's low, high and middle, and its notes."""
    boxes, notes = np.zeros((48 * k, 3, max(k + 1, start.size))), np.zeros((48 * k, 4), np.int64)
    for top in range(2 * k + 1):
        face = top // 2
        for a in range(k + 1):
            boxes[top, 0, a], boxes[top, 1, a] = (-1.0 if a < k else 0.0), 1.0
        boxes[top, 0, face] = boxes[top, 1, face] = -1.0 if top % 2 else 1.0
        for a in range(start.size):
            boxes[top, 2, a] = start[a]
        notes[top, _ROWS], notes[top, _FACE] = m, face
    return boxes, notes


@compiled
def _search(
    problem: Problem, found: Found, scratch: Scratch, index: Integers, samples: Samples, r: int,
    cap: float, stop: Integers,
) -> bool:  # fmt: skip
    """Depth first, among sample r's cells of norm at most `cap`. False if it was stopped."""
    k, width, ks = len(problem.ks), len(problem.ls), problem.ks
    dual, steer = samples.dual[r], samples.steer[r]
    boxes, notes = _faces(samples.start[r], index.size, k)
    top = 2 * k
    while top >= 0:
        if stop[0] and (found.state[COUNT] > 0 or cap < np.inf):
            return False
        low, high, middle, face = boxes[top, 0], boxes[top, 1], boxes[top, 2], notes[top, _FACE]
        m, key = _classify(problem, index, notes[top, _ROWS], low, high, middle)
        stalls = notes[top, _STALLS] + 1 if m == notes[top, _ROWS] else 0
        box = Box(low, high, face, index, m, middle, key + notes[top, _KEY])
        limit = min(found.state[BEST], cap) + found.state[SLACK]
        top -= 1
        if m < k or _is_beyond(problem, box, dual, limit, scratch.vectors):
            continue
        # Rows that never part, however the box is cut, are parallel or meet in one place.
        if stalls > k and not has_full_rank(problem.rows, index, m, scratch.inverse, ks):
            continue
        widest = 0
        for a in range(k + 1):
            widest = a if high[a] - low[a] > high[widest] - low[widest] else widest
        is_stuck = stalls > 2 * k and _subsets(m, k) <= 2.0 ** (stalls / k + 6)
        if m <= k + _LEAF_ROWS or is_stuck or high[widest] - low[widest] < _NARROWEST:
            visit_box(problem, found, scratch, box, stop)
            continue
        top += 2
        for a in range(boxes.shape[2]):
            for part in range(3):
                boxes[top, part, a] = boxes[top - 1, part, a]
        for place in (top - 1, top):
            notes[place, _ROWS], notes[place, _KEY] = m, box.key
            notes[place, _FACE], notes[place, _STALLS] = face, stalls
        # First the half to which a Newton step points.
        pull = 0.0
        for a in range(width):
            pull -= steer[min(widest, k - 1), a] * middle[a]
        cut = 0.5 * (low[widest] + high[widest])
        first = int(pull < 0.0)
        boxes[top, first, widest] = boxes[top - 1, 1 - first, widest] = cut
    return not stop[0]


@compiled
def _is_lower(goals: Floats, one: Floats, other: Floats) -> bool:
    """Compare by each goal in turn."""
    for g in range(goals.shape[0]):
        gap, size = 0.0, 1.0
        for a in range(goals.shape[1]):
            gap += goals[g, a] * (one[a] - other[a])
            size += abs(one[a])
        if abs(gap) > 1e-10 * size:
            return gap < 0.0
    return False


@compiled
def _choose(
    found: Found, goals: Floats, by_centre: bool, answer: Floats, basis: Integers, ls: Size
) -> int:
    """Apply the corner rule, and return the number of optimal cells.

    The centre is that of the widest optimal cell; equally wide ones are averaged.
    """
    count, k, width = int(found.state[COUNT]), basis.size, len(ls)
    corners, cells = found.vectors[:, CORNER], found.names[:, CELL]
    centre, seen = np.empty(k), np.zeros(count, np.bool_)
    chosen, cell_count, equals, widest = 0, 0, 0, -1.0
    for first in range(count):
        if seen[first]:
            continue
        cell_count += 1
        centre[:] = 0.0
        size, spread, lowest = 0, 0.0, first
        for r in range(first, count):
            if cells[r] == cells[first]:
                seen[r], size = True, size + 1
                lowest = r if _is_lower(goals, corners[r], corners[lowest]) else lowest
                for a in range(k):
                    step = corners[r, a] - centre[a]
                    centre[a] += step / size
                    spread += step * (corners[r, a] - centre[a])
        spread = math.sqrt(max(spread, 0.0) / size) if by_centre else 0.0
        if spread > widest * (1 + 1e-8) + 1e-12:
            widest, equals, chosen = spread, 0, lowest
        if spread >= widest * (1 - 1e-8) - 1e-12:
            equals += 1
            chosen = lowest if _is_lower(goals, corners[lowest], corners[chosen]) else chosen
            for a in range(width):
                answer[CELL_MOMENTS, a] += (
                    found.vectors[first, MOMENTS, a] - answer[CELL_MOMENTS, a]
                ) / equals
            for a in range(k):
                answer[CENTRE, a] += (centre[a] - answer[CENTRE, a]) / equals
    for a in range(width):
        for kind in range(CENTRE):
            answer[kind, a] = found.vectors[chosen, kind, a]
    for j in range(k):
        basis[j] = found.names[chosen, BASIS + j]
    return cell_count


@compiled
def solve(samples: Samples, settings: Settings, answers: Answers, capacity: int) -> None:
    """Fill in the answers, with room for `capacity` corners of each sample's optimal cells."""
    n, norm, keys, orders, ks, ls, by_centre, stop = settings
    rows, caps, outcomes = samples.rows, samples.cap, answers.outcomes
    reps, size, _ = rows.shape
    k, width = len(ks), len(ls)
    found = Found(
        np.zeros((capacity, 4, width)), np.empty((capacity, BASIS + k), np.int64), np.empty(4)
    )
    scratch = Scratch(
        np.empty((k + 1, k)), np.zeros((3, width)), np.empty((size, k)),
        np.empty(size, np.int64), np.empty(k, np.int64)
    )  # fmt: skip
    index = np.empty(size, np.int64)
    for r in range(reps):
        problem, m = Problem(rows[r], n, samples.root[r], norm, keys, orders, ks, ls), 0
        for i in range(size):
            length = 0.0
            for a in range(k):
                length += abs(rows[r, i, a])
            if length > 0.0:
                index[m] = i
                m += 1
        state = found.state
        state[BEST], state[SLACK], state[COUNT], state[OVERFLOW] = np.inf, 1e-13 * n * caps[r], 0, 0
        # A low cap prunes well before any good cell is known. It rises until a cell is under it.
        cap, bound, finished = caps[r], 0.0, False
        while m >= k:
            finished = _search(problem, found, scratch, index[:m], samples, r, cap, stop)
            if state[BEST] <= cap or not (finished or state[COUNT] == 0):
                break
            bound = cap if finished else bound
            cap = 3 * cap if finished and cap < n * caps[r] else np.inf
        outcomes[r, LEAST], outcomes[r, BOUND] = state[BEST], state[BEST] if finished else bound
        outcomes[r, STATUS] = EMPTY
        if state[COUNT] > 0:
            outcomes[r, CELLS] = _choose(
                found, samples.goals[r], by_centre, answers.vectors[r], answers.bases[r], ls
            )
            outcomes[r, STATUS] = STOPPED if not finished else FULL if state[OVERFLOW] else PROVEN
