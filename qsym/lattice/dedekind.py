"""The mean product of two fitted rows' steps, which is a sum of Dedekind and Rademacher's.

For whole x₁, x₂ in the plane, x₁h₁ + x₂h₂ = y modulo Z² has |det(x₁, x₂)| solutions h in the unit
square. Let T(x₁, x₂) be det(x₁, x₂) times the mean of B₁(h₁) B₁(h₂) over them. Its Fourier series
is that of det(x₁, x₂)/(s′x₁ s′x₂), and partial fractions show that

    U(x₁, x₂) = T(x₁, x₂) + (γ₁ + γ₂) x₁′x₂/(2 det(x₁, x₂)),    γ = B₂({det(p, y)})/p′p,

with p the shortest whole vector along x, satisfies U(x₁, x₂) + U(x₂, x₃) = U(x₁, x₃). So one value
U((1, 0), x) for each x gives every pair, and a continued fraction gives that value in steps whose
determinant is ±1, where there is one solution.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from math import gcd

import numpy as np

from qsym.lattice.cells import Array

Vector = tuple[int, int]
Point = tuple[Fraction, Fraction]


def _det(a: Vector | Point, b: Vector | Point) -> Fraction:
    return Fraction(a[0] * b[1] - a[1] * b[0])


def step_products(
    x: Sequence[Vector], y: Point, nudge: Vector, typed: Callable[[object], Array]
) -> Array:
    """det(x₁, x₂)² E[B₁(h₁) B₁(h₂)] for each pair, with y moved by a hair along `nudge`.

    >>> half = Fraction(1, 2)
    >>> step_products([(1, 0), (1, 2)], (half, half), (1, 1), np.array)[0, 1]
    Fraction(1, 4)
    """

    def b1(normal_to: Vector, sign: int) -> Fraction:
        """Of h = sign × det(normal_to, y), which on a whole number is 0 or 1 as the nudge says."""
        h = sign * _det(normal_to, y) % 1
        moves = [sign * _det(normal_to, towards) for towards in (nudge, (1, 0), (0, 1))]
        falls = next(move for move in moves if move) < 0
        return (1 if h == 0 and falls else h) - Fraction(1, 2)

    def gamma(p: Vector) -> Fraction:
        h = _det(p, y) % 1
        return (h * h - h + Fraction(1, 6)) / (p[0] ** 2 + p[1] ** 2)

    def from_axis(p: Vector) -> Fraction:
        total, before, last, (top, bottom) = Fraction(0), (0, 1), (1, 0), p
        while bottom:
            times, rest = divmod(top, bottom)
            new = (times * last[0] + before[0], times * last[1] + before[1])
            sign, inner = int(_det(last, new)), last[0] * new[0] + last[1] * new[1]
            product = b1(new, -sign) * b1(last, sign)
            total += sign * (product + (gamma(last) + gamma(new)) * inner / 2)
            before, last, top, bottom = last, new, bottom, rest
        return total

    shortest = [(a // gcd(a, b), b // gcd(a, b)) for a, b in x]
    u, gammas = (typed([each(p) for p in shortest]) for each in (from_axis, gamma))
    a, b = typed(x).T
    det, inner = np.outer(a, b) - np.outer(b, a), np.outer(a, a) + np.outer(b, b)
    products = det * (u - u[:, None]) - (gammas + gammas[:, None]) * inner / 2
    labels: dict[Vector, int] = {}
    line = np.array([labels.setdefault(max(p, (-p[0], -p[1])), len(labels)) for p in shortest])
    return np.where(line == line[:, None], 0 * products, products)
