"""How far the shape of the error's law keeps a ladder from its limit.

The expansion uses g(s) = E ψ(u − s) only through its Taylor polynomial of degree three. What a
kink, an edge, a trough or a bump adds is the remainder

    r(s) = (g(s) − g′(0) s − g″(0) s²/2 − g‴(0) s³/6) / g′(0).

To first order it moves the estimate δ by −G⁻¹ E[z r(x′δ)], with G = E[z x′]. With δ normal, of
variance m1/n, and σ² = x′ m1 x/n, that adds

    to n × bias:   −n G⁻¹ E[z B(σ)],                     B(σ) = E r(σZ)
    to n² × MSE:   −n (A + A′),  A = G⁻¹ E[z x′ C(σ)] m1,  C(σ) = E[Z r(σZ)]/σ.

Both tend to zero. So whatever the ladder's extrapolation makes of them is an error, and one that
the truth on the ladder shares, however level it looks.
"""

from functools import cache
from math import factorial

import numpy as np

from qnum.verdicts.extrapolation import line_weights
from qsym.core.errors import ConditionError
from qsym.core.symbols import Floats
from qsym.lattice.echoes import Rows
from qsym.moments.population import Population
from qsym.results.small_n import kinks

_OCTAVES = np.arange(-30, 7, 0.25)  # of the shifts s, in interquartile ranges
_ABOVE_ROUNDING = 1e-9
_HIGHER_LADDERS = 2.0 ** np.arange(40)


class Bends:
    """For one design at one tau. Shifts are in the units of the error's standard shape."""

    def __init__(self, population: Population, rows: Rows, m1: Floats) -> None:
        target, self._m1 = population.target, m1
        degree = target.score.degree
        self._unit = float(target.unit) * rows.scale
        weights = rows.weights * rows.scale ** (0 if degree is None else float(degree) - 1)
        weighted = rows.z * weights[:, None]
        self._x = rows.x
        self._influence = np.linalg.pinv(weighted.T @ rows.x) @ weighted.T
        self._spread = np.sqrt(np.einsum("ia,ab,ib->i", rows.x, m1, rows.x)) / self._unit
        shifts = target.shape.spread * 2.0**_OCTAVES
        even, odd = _remainder(population, shifts)
        # The trapezoid rule in log s; for a smooth density both B and C are then c σ⁴.
        self._sigmas = shifts[24:-12]
        ratio = shifts / self._sigmas[:, None]
        normal = 2 * np.exp(-(ratio**2) / 2) / np.sqrt(2 * np.pi) * ratio * np.log(2) / 4
        self._B = normal @ even / self._sigmas**4
        self._C = (normal * ratio) @ odd / self._sigmas**5
        self._added = cache(self._new_added)

    def _new_added(self, n: float) -> dict[str, Floats]:
        sigma = np.minimum(self._spread / np.sqrt(n), self._sigmas[-1])
        at = np.log(np.maximum(sigma, 1e-300))
        B, C = (sigma**4 * np.interp(at, np.log(self._sigmas), f) for f in (self._B, self._C))
        A = (self._influence * C) @ self._x @ self._m1
        bias = np.diag(self._influence @ (self._unit * B))
        return {"b": -n * bias, "m1": -(A + A.T), "m2": -n * (A + A.T)}

    def errors(
        self, name: str, index: tuple[int, int], n: Floats, se: Floats
    ) -> tuple[float, float]:
        """The most that the ladder's line makes of the added terms, and the part that is hidden.

        The higher ladders count too, since on this one the terms may cancel by chance. An error is
        hidden as far as it exceeds the allowance that any term of its slope gets.
        """
        to_limit, to_slope = line_weights(n[0] / n, se)
        added = np.array([[self._added(m)[name][index] for m in n * f] for f in _HIGHER_LADDERS])
        error = np.abs(added @ to_limit).max()
        allowance = abs(added[0] @ to_slope * (to_limit @ (n[0] / n) ** 2))
        return float(error), float(max(error - allowance, 0.0))


def _remainder(population: Population, shifts: Floats) -> tuple[Floats, Floats]:
    """The even and the odd part of r."""
    target = population.target
    both = np.concatenate([shifts, -shifts])
    rise = target.mean_score(np.zeros(1)) - target.mean_score(both)
    if not np.isfinite(rise).all():
        raise ConditionError("the score's mean overflows away from the target")
    derivatives = _derivatives(population)
    taylor = sum(d * both**j / factorial(j) for j, d in enumerate(derivatives, 1))
    right, left = np.split(rise - taylor, 2)
    rounding = _ABOVE_ROUNDING * np.abs(rise[np.abs(both) <= target.shape.spread]).max()
    is_on_kink = any(kink.distance == 0 for kink in kinks(target))
    even = _continued((right + left) / 2, shifts, 4, rounding, is_on_kink)
    odd = _continued((right - left) / 2, shifts, 5, rounding, is_on_kink)
    return even / derivatives[0], odd / derivatives[0]


def _derivatives(population: Population) -> list[float]:
    """Those of −g at zero, as far as they exist."""
    target, found = population.target, []
    unit = float(target.unit)
    for order in (1, 2, 3):
        try:
            value = float(population.error_factor((order,)))
        except ConditionError:
            if order == 1:
                raise
            break
        found.append(value * unit ** (order - float(target.score.degree or 0)))
    return found


def _continued(
    part: Floats, shifts: Floats, power: float, rounding: float, is_on_kink: bool
) -> Floats:
    """Near zero the remainder is lost in rounding; there it is taken to be its leading power.

    On a kink of the density that power may be lower, as 3.1 for |u|^2.1, so it is measured.
    """
    seen = np.flatnonzero(np.abs(part) > rounding)
    if seen.size == 0:
        return np.zeros(part.size)
    first = seen[0]
    if is_on_kink and seen.size > 1:
        rises = np.diff(np.log([np.abs(part[seen[:2]]), shifts[seen[:2]]]))
        power = min(power, rises[0, 0] / rises[1, 0])
    is_sudden = first > 0 and abs(part[first - 1]) < 0.1 * rounding
    inner = part[first - is_sudden] * (shifts / shifts[first - is_sudden]) ** power
    return np.where(np.arange(part.size) < first, inner, part)
