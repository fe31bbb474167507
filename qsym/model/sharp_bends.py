"""Finds where a function bends too sharply for one Gauss rule: steep steps, bumps and cusps."""

from itertools import pairwise

import numpy as np

from qsym.algebra.pieces import Pieces
from qsym.core.symbols import Floats, vectorised
from qsym.laws.quadrature import panels

_REACH, _NARROWEST = 2.0**40, 2.0**-44
_ORDER, _RESOLVED = 8, 1e-10  # the rules in use have more points
_MOST_AT_ONCE = 400


def bends(function: Pieces) -> tuple[Floats, Floats]:
    """Points that cut the line into panels where the function is smooth, and those panels' widths.

    A panel (a, b) is halved until a Gauss rule gives ∫ g′ = g(b) − g(a) for g the function and
    its first two derivatives. The ends see a step, however narrow, that the nodes would miss.
    """
    found: list[tuple[float, float]] = []
    for low, high, part in function.spans():
        if not part.is_polynomial(function.variable):
            derivatives = [
                vectorised(part.diff(function.variable, j), function.variable) for j in range(4)
            ]
            found += _halved(derivatives, max(float(low), -_REACH), min(float(high), _REACH))
    points, widths = np.reshape(found, (-1, 2)).T
    return points, widths


def _halved(derivatives: list, start: float, end: float) -> list[tuple[float, float]]:
    edges = np.array([start, 0.0, end] if start < 0 < end else [start, end])
    ordinary = np.geomspace(1e-9, 1, 100)
    probes = np.concatenate([-ordinary, ordinary]).clip(start, end)
    floor = 1e-6 * np.nanmax(np.abs(derivatives[0](probes)), initial=0.0)
    low, high = edges[:-1], edges[1:]
    while low.size:
        rough = _is_rough(derivatives, low, high, floor)
        rough &= high - low > _NARROWEST * np.maximum(np.abs(low), 1)
        # An endless wave is followed only near zero.
        kept = np.flatnonzero(rough)[np.argsort(np.abs(low + high)[rough])[:_MOST_AT_ONCE]]
        low, high = low[kept], high[kept]
        middle = (low + high) / 2
        edges = np.union1d(edges, middle)
        low, high = np.append(low, middle), np.append(middle, high)
    return [(point, b - a) for a, b in pairwise(edges) for point in (a, b)]


def _is_rough(derivatives: list, low: Floats, high: Floats, floor: float) -> np.ndarray:
    nodes, weights = panels(low, high, _ORDER)

    def at(order: int, points: Floats) -> Floats:
        """NaN is a formula's inf/inf, far in a flat tail."""
        return np.nan_to_num(derivatives[order](points), posinf=1e200, neginf=-1e200)

    with np.errstate(all="ignore"):
        size = np.abs(at(0, nodes)).max(axis=-1) + floor
        errors = [
            np.abs((weights * at(j + 1, nodes)).sum(axis=-1) - at(j, high) + at(j, low))
            * (high - low) ** j
            for j in range(3)
        ]
    overflows = np.minimum(np.abs(at(0, low)), np.abs(at(0, high))) > 1e100
    straddles = np.maximum(np.abs(at(0, low)), np.abs(at(0, high))) > 1e100
    return ~overflows & (straddles | (np.max(errors, axis=0) > _RESOLVED * size))
