"""The simplex's long step: the row at which the objective stops falling along an edge.

Each row gets one integer key: the bits of the step that reaches it, with the row's number in the
lowest ones. Keys order like steps and all differ, so the search needs only passes without
branches: a jump over many rows to a guessed key, or a move to the next key.
"""

import numpy as np
from numpy.typing import NDArray

from qnum.compiled import inner
from qsym.core.symbols import Floats

Keys = NDArray[np.uint64]

PIVOT = 1e-11  # an edge entry below this is rounding noise

_NEVER = np.float64(np.inf).view(np.uint64)
_ONE = np.uint64(1)
_ROWS_WORTH_A_JUMP = 4.0
_GUESSES = 6
_TURNS_BEFORE_BISECTING = 24


@inner
def _rank_rows(
    moves: Floats, residuals: Floats, side: Floats, sign: float, keys: Keys, row_bits: np.uint64
) -> tuple[float, float]:
    """Fill the keys. Returns guesses at the weight of a row passed, and of a unit step."""
    sizes, squares, spread = 0.0, 0.0, 0.0
    for i in range(side.size):
        move = sign * moves[i]
        step = residuals[i] / move
        ahead = (side[i] * move > 0.0) & (abs(move) > PIVOT)
        bits = np.float64(step).view(np.uint64) if step > 0.0 else np.uint64(0)
        keys[i] = ((bits if ahead else _NEVER) & ~row_bits) | np.uint64(i)
        sizes += abs(move)
        squares += move * move
        spread += abs(residuals[i])
    return squares / sizes, squares * side.size / (2.5 * spread)


@inner
def _weight_below(keys: Keys, moves: Floats, key: np.uint64) -> float:
    total = 0.0
    for i in range(keys.size):
        weight = abs(moves[i])
        total += weight if keys[i] < key else 0.0
    return total


@inner
def _first_from(keys: Keys, floor: np.uint64) -> np.uint64:
    """Keys under the floor wrap round, and so come last."""
    gap = _NEVER - floor
    for i in range(keys.size):
        gap = min(gap, keys[i] - floor)
    return floor + gap


@inner
def line_search(
    moves: Floats, residuals: Floats, side: Floats, keys: Keys, sign: float, need: float, tau: float
) -> tuple[int, bool]:
    """Pass rows until their moves add up to `need`, and switch the side of each.

    Returns the last row (-1 if there are too few), and whether it was reached without moving.
    """
    row_bits = np.uint64(255)
    while row_bits < side.size:
        row_bits += row_bits + _ONE
    row_weight, slope = _rank_rows(moves, residuals, side, sign, keys, row_bits)
    floor, ceiling, passed, turn = np.uint64(0), _NEVER, 0.0, 0
    while True:
        turn += 1
        start = np.uint64(floor).view(np.float64)
        if turn <= _GUESSES and need - passed > _ROWS_WORTH_A_JUMP * row_weight:
            key = np.float64(start + (need - passed - 2.0 * row_weight) / slope).view(np.uint64)
        elif turn > _TURNS_BEFORE_BISECTING and turn % 2 == 0:
            key = floor + ((ceiling - floor) >> _ONE)
        else:
            key = floor
        if floor < key < ceiling:
            weight = _weight_below(keys, moves, key)
            slope = (weight - passed + 0.5 * row_weight) / (np.uint64(key).view(np.float64) - start)
            if weight < need:
                floor, passed = key, weight
            else:
                ceiling = key
            continue
        key = _first_from(keys, floor)
        if key >= _NEVER:
            return -1, False
        floor, passed = key + _ONE, passed + abs(moves[key & row_bits])
        ceiling = max(ceiling, floor)
        if passed >= need:
            break
    for i in range(side.size):
        old = side[i]
        side[i] = (tau - 1.0 if old > 0.0 else tau) if keys[i] < floor else old
    return np.int64(key & row_bits), key <= row_bits  # type: ignore[return-value]
