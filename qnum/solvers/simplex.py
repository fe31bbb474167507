"""The compiled quantile regression simplex, with the long steps of Barrodale and Roberts (1973).

The state of one problem is

* `basis`: the k rows that the fit passes through (-1 while a place is still empty);
* `table`, with k + 1 rows. Row j < k is an edge: how each fitted value moves when the fit
  leaves basis row j by one unit. Row k holds the residuals. After the n data columns come the
  mean row of X, padding, and the k unit rows, so pivots also carry the mean fit and the
  coefficients;
* `side`: tau for a row above the fit, tau - 1 for one below, 0 for a basis row. It is kept apart
  from the residuals, so a row that ties with the fit still has a definite side.

Edges do not depend on the units of X or y, and so neither do the tolerances.

A pivot costs n k, and a fit takes several times k of them. So a large sample comes here only after
`large` has reduced it to a few rows and found a basis close to the optimum.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qnum.compiled import compiled, inner
from qnum.solvers.line_search import PIVOT, Keys, line_search
from qsym.core.symbols import Floats

Integers = NDArray[np.int64]

UNIQUE, TIED, SINGULAR, UNSOLVED = 0, 1, 2, 3

_FLAT = 2e-12  # a slope below this share of its terms is zero
_ROUNDING = 2e-15
_ROUNDS = 6
_LANES = 8  # the table is padded with zeros to whole vector registers


@inner
def _load(y: Floats, X: Floats, data: Floats, unit: Floats, full_n: int) -> bool:
    """Lay one problem out as a table with an empty basis. False if it is not finite."""
    n, k = X.shape
    check = 0.0
    for j in range(k):
        for i in range(n):
            data[j, i] = X[i, j]
        size = 0.0
        total = 0.0
        for i in range(n):
            size += abs(data[j, i])
            total += data[j, i]
        check += size
        # A power of two rescales without rounding, so exact ties stay exact.
        factor = math.ldexp(1.0, -max(math.frexp(size / n)[1], -1000))
        unit[j] = factor
        for i in range(n):
            data[j, i] *= factor
        data[j, n] = total * factor / full_n
    for i in range(n):
        data[k, i] = y[i]
    for i in range(n):
        check += abs(data[k, i])
    return math.isfinite(check)


@inner
def _copy(source: Floats, table: Floats) -> None:
    for j in range(table.shape[0]):
        for i in range(table.shape[1]):
            table[j, i] = source[j, i]


@inner
def _pivot(table: Floats, edge: int, row: int) -> None:
    """Move along an edge until the fit passes through `row`."""
    k = table.shape[0] - 1
    moving, residuals = table[edge], table[k]
    pivot, step = moving[row], residuals[row]
    for i in range(moving.size):  # one loop, so that the products overlap the slow divisions
        move = moving[i] / pivot
        moving[i] = move
        residuals[i] -= step * move
    for j in range(k):
        other = table[j]
        factor = other[row]
        if j != edge and factor != 0.0:  # with dummies, most factors are zero
            for i in range(moving.size):
                other[i] -= factor * moving[i]


@inner
def _rebuild(data: Floats, table: Floats, basis: Integers) -> bool:
    """Recompute the table from the data, shedding the rounding of past pivots."""
    _copy(data, table)
    for j in range(basis.size):
        best = j
        for other in range(j + 1, basis.size):
            if abs(table[j, basis[other]]) > abs(table[j, basis[best]]):
                best = other
        basis[j], basis[best] = basis[best], basis[j]
        if table[j, basis[j]] == 0.0:
            return False
        _pivot(table, j, basis[j])
    return True


@inner
def _start_from_least_squares(table: Floats, n: int) -> None:
    """Make the edges orthogonal, and move the fit along each to the least squares."""
    for j in range(table.shape[0] - 1):
        edge, length = table[j], 0.0
        for i in range(n):
            length += edge[i] * edge[i]
        for later in range(j + 1, table.shape[0] if length > PIVOT else 0):
            other, share = table[later], 0.0
            for i in range(n):
                share += edge[i] * other[i]
            share /= length
            for i in range(edge.size):
                other[i] -= share * edge[i]


@inner
def _pull(table: Floats, side: Floats, edge: int) -> tuple[float, float]:
    """How hard the other rows pull the fit up along an edge, and the size of that sum's terms."""
    pull = 0.0
    size = 0.0
    for i in range(side.size):
        term = side[i] * table[edge, i]
        pull += term
        size += abs(term)
    return pull, size


@inner
def _exchange(
    table: Floats, side: Floats, basis: Integers, edge: int, sign: float, row: int, tau: float
) -> None:
    if basis[edge] >= 0:
        side[basis[edge]] = tau - 1.0 if sign > 0.0 else tau
    basis[edge] = row
    side[row] = 0.0
    _pivot(table, edge, row)


@inner
def _perturb(residuals: Floats, side: Floats) -> None:
    """Push tied rows apart, each to its own side, so that the descent cannot cycle."""
    size = 0.0
    for i in range(side.size):
        size += abs(residuals[i])
    size = 1e-12 * size / side.size if size > 0.0 else 1.0
    for i in range(side.size):
        if side[i] != 0.0:
            nudge = size * (1.5 + math.sin(1.0 + i * i))
            residuals[i] = math.copysign(abs(residuals[i]) + nudge, side[i])


@inner
def _descend(
    table: Floats, side: Floats, basis: Integers, keys: Keys, tau: float, summed: float
) -> tuple[int, bool]:
    """Follow the steepest edge until none descends.

    Returns the pivots made (-1 if it gave up) and, if none, whether there is a level edge.
    """
    k = basis.size
    stalls, edge = 0, -1
    for pivots in range(500 + 100 * k):
        searched = edge  # the fit is at its lowest along this one
        edge, sign, need, steepest, level = -1, 0.0, 0.0, 0.0, False
        for j in range(k):
            if j == searched:
                continue
            pull, size = _pull(table, side, j)
            up, down = pull - (1.0 - tau), -pull - tau
            gain = max(up, down)
            flat = _FLAT * (size + summed)
            level |= gain >= -flat
            if gain > flat and gain > steepest * size:
                edge, sign, need, steepest = j, (1.0 if up > down else -1.0), gain, gain / size
        if edge < 0:
            return pivots, level
        row, stalled = line_search(table[edge], table[k], side, keys, sign, need, tau)
        if row < 0:
            break
        stalls += stalled
        _exchange(table, side, basis, edge, sign, row, tau)
        if stalls > 2:
            _perturb(table[k], side)
            stalls = 0
    return -1, False


@inner
def _noise(data: Floats, table: Floats, basis: Integers, row: int) -> float:
    """A bound on the rounding error of a row's residual."""
    k = basis.size
    first_coefficient = table.shape[1] - k
    size = abs(data[k, row])
    for j in range(k):
        size += abs(table[j, row] * data[k, basis[j]])
        size += abs(data[j, row] * table[k, first_coefficient + j])
        size += abs(data[k, basis[j]]) if table[j, row] != 0.0 else 0.0
    return _ROUNDING * size


@inner
def _first_vertex(
    data: Floats, table: Floats, side: Floats, basis: Integers, keys: Keys, tau: float
) -> bool:
    """Fill the basis by one long step along each edge from least squares. False if singular."""
    n, k = side.size, basis.size
    _copy(data, table)
    _start_from_least_squares(table, n)
    for i in range(n):
        side[i] = tau if table[k, i] > 0.0 else tau - 1.0
    for j in range(k):
        basis[j] = -1
        pull, _ = _pull(table, side, j)
        sign = 1.0 if pull > 0.0 else -1.0
        row, _ = line_search(table[j], table[k], side, keys, sign, abs(pull), tau)
        if row < 0:
            return False
        _exchange(table, side, basis, j, sign, row, tau)
    return True


@inner
def _optimise(
    data: Floats,
    table: Floats,
    side: Floats,
    basis: Integers,
    keys: Keys,
    tau: float,
    summed: float,
) -> int:
    """Descend to an optimal vertex, and accept it only on a table rebuilt from the data."""
    n, k = side.size, basis.size
    slack = 1.0
    for attempt in range(_ROUNDS):
        if attempt > 0 or summed == 0.0:  # a reduced problem comes with a basis, but no table
            pivots, level = _descend(table, side, basis, keys, tau, summed)
            if pivots == 0 and attempt > 0:
                return TIED if level else UNIQUE
        if not _rebuild(data, table, basis):
            return UNSOLVED
        doubtful = 0
        for i in range(n):
            doubtful += table[k, i] * side[i] < 0.0
        for i in range(n if doubtful else 0):
            wrong = table[k, i] < 0.0 if side[i] > 0.0 else table[k, i] > 0.0
            if wrong and abs(table[k, i]) > slack * _noise(data, table, basis, i):
                side[i] = tau - 1.0 if side[i] > 0.0 else tau
        slack *= 4.0
    return UNSOLVED


@inner
def _rises(table: Floats, edge: int, n: int) -> float:
    """+1 if an edge raises the mean fit or, failing that, the first coefficient that it moves."""
    if abs(table[edge, n]) > 1e-10:
        return math.copysign(1.0, table[edge, n])
    largest = 0.0
    for i in range(n + 1, table.shape[1]):
        largest = max(largest, abs(table[edge, i]))
    for i in range(n + 1, table.shape[1]):
        if abs(table[edge, i]) > 1e-10 * largest:
            return math.copysign(1.0, table[edge, i])
    return 0.0


@inner
def _walk_to_end(
    data: Floats,
    table: Floats,
    side: Floats,
    basis: Integers,
    tau: float,
    summed: float,
    end: float,
) -> int:
    """Walk level edges to the lowest (end = -1) or highest optimum, by Bland's rule.

    Returns TIED if the fit moved and UNIQUE if it did not.
    """
    n, k = side.size, basis.size
    status, fresh, rebuild = UNIQUE, True, False
    for _ in range(1000 + 20 * n * k):
        if rebuild and not _rebuild(data, table, basis):
            break
        fresh |= rebuild
        edge, sign = -1, 0.0
        for j in range(k):
            pull, size = _pull(table, side, j)
            wanted = end * _rises(table, j, n)
            gain = pull - (1.0 - tau) if wanted > 0.0 else -pull - tau
            if gain >= -_FLAT * (size + summed) and (edge < 0 or basis[j] < basis[edge]):
                edge, sign = j, wanted
        if edge < 0 and fresh:
            return status
        if edge < 0:
            rebuild = True  # an end is accepted only on a fresh table
            continue
        row, nearest = -1, np.inf
        for i in range(n):
            move = sign * table[edge, i]
            if side[i] * move > 0.0 and abs(move) > PIVOT and table[k, i] / move < nearest:
                tied = abs(table[k, i]) <= 16.0 * _noise(data, table, basis, i)
                step = 0.0 if tied else max(table[k, i] / move, 0.0)
                if step < nearest:
                    row, nearest = i, step
        if row < 0:
            break
        if nearest > 0.0:
            status = TIED
        _exchange(table, side, basis, edge, sign, row, tau)
        fresh, rebuild = False, nearest == 0.0  # among ties, rounding could make it cycle
    return UNSOLVED


@inner
def _read_coefficients(table: Floats, unit: Floats, out: Floats) -> None:
    k = unit.size
    for j in range(k):
        out[j] = 0.0 - table[k, table.shape[1] - k + j] * unit[j]


@compiled
def solve(
    y: Floats,
    X: Floats,
    tau: float,
    first_end: float,
    ends: Floats,
    bases: Integers,
    duals: Floats,
    status: Integers,
    full_n: int,
) -> None:
    """Solve each problem of a batch.

    `ends[r]` gets the two ends of the optimal set, `first_end` (-1 lowest, +1 highest) first.
    `bases[r]` is the basis of the second. `duals` is filled unless it has no columns.

    `full_n` is 0 for ordinary samples. For a reduced problem (see `large`) it is the number of rows
    that it stands for, and the search starts from the fit through its first k rows.
    """
    reps, n, k = X.shape
    width = -(-(n + 1 + k) // _LANES) * _LANES
    data = np.zeros((k + 1, width))
    for j in range(k):
        data[j, width - k + j] = 1.0
    table = np.empty((k + 1, width))
    keys = np.empty(n, np.uint64)
    side = np.empty(n)
    unit = np.empty(k)
    # The terms of a slope cancel inside the rows that are sums, and leave their rounding.
    summed = 0.1 * tau * (1.0 - tau) * full_n
    for r in range(reps):
        basis = bases[r]
        state = UNSOLVED
        started = _load(y[r], X[r], data, unit, full_n or n)
        if full_n:
            for i in range(n):
                side[i] = tau  # rebuilding the table puts these right
            for j in range(k):
                basis[j], side[j] = j, 0.0
        elif started:
            started, state = _first_vertex(data, table, side, basis, keys, tau), SINGULAR
        if started:
            state = _optimise(data, table, side, basis, keys, tau, summed)
        tied = state == TIED
        for end in range(2):
            if tied and state <= TIED:
                way = -first_end if end else first_end
                state = _walk_to_end(data, table, side, basis, tau, summed, way)
            _read_coefficients(table, unit, ends[r, end])
        status[r] = state
        if state <= TIED and duals.shape[1] > 0:
            for i in range(n):
                duals[r, i] = side[i]
            for j in range(k):
                duals[r, basis[j]] = min(max(-_pull(table, side, j)[0], tau - 1.0), tau)
