"""The law of ψ(u − a) for a row whose fit is off by a, as weighted nodes.

A constant piece of ψ is an atom. On the others the nodes lie on panels that end at the score's
breaks and at the error's kinks.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sympy as sp

from qnum.exact.centred import centred_law, gauss_panels, spreads_of, without_empty
from qnum.exact.tails import POINTS, roughness
from qsym.core.symbols import Floats, U, vectorised
from qsym.moments.target import Target

_RESOLVED = 1e-13
_MOST_PANELS = 200


@dataclass(frozen=True)
class Piece:
    """A piece of the score that is not constant, and edges between which it is smooth."""

    psi: Callable[..., Floats]
    slope: Callable[..., Floats]
    low: float
    high: float
    edges: Floats
    is_curved: bool


class ScoreLaw:
    """One error, score and tau. `levels` are the score's constant pieces, `pieces` the others."""

    def __init__(self, target: Target) -> None:
        psi = target.score.psi
        self.error = centred_law(target.shape, target.centre)
        self.breaks = np.array(psi.breaks, dtype=float)
        self._is_flat = np.array([not part.has(U) for part in psi.parts])
        self.levels = np.array([part for part in psi.parts if not part.has(U)], dtype=float)
        scale = float(target.unit) * target.shape.spread
        self.pieces = [_piece(*span, scale) for span in psi.spans() if span[2].has(U)]

    def nodes(self, shift: Floats, stretch: Floats, points: int) -> list[list[Floats]]:
        """For each part of the score: ψ(stretch × error − shift), its chances, and those times ψ′.

        Each has a row for each shift.
        """
        psi, chances, none = self._on_levels(shift, stretch)
        parts = [[psi, chances, none]]
        for piece in self.pieces:
            edges, residuals, widths, chances = self._panels(piece, shift, stretch, points)
            psi, slopes = (
                np.where(chances > 0, f(residuals), 0.0) for f in (piece.psi, piece.slope)
            )
            if piece.is_curved:  # beside a cusp, only a panel's whole rise is known
                rises, found = np.diff(piece.psi(edges)), (widths * slopes).sum(axis=-1)
                is_off = np.abs(rises - found) > 1e-6 * found + 1e-12 * np.abs(psi[..., 0])
                slopes *= np.where(is_off & (found > 0), rises / (found + 1e-300), 1.0)[..., None]
            parts.append(
                [each.reshape(shift.size, -1) for each in (psi, chances, chances * slopes)]
            )
        return parts

    def _chances(self, cuts: Floats) -> Floats:
        """The error's masses before, between and after the cuts of each row."""
        below, above = self.error.sides(cuts)
        from_below, from_above = np.diff(below, 1, 1, 0, 1), -np.diff(above, 1, 1, 1, 0)
        return np.where(np.cumsum(from_below, axis=1) < 0.5, from_below, from_above).clip(0)

    def _on_levels(self, shift: Floats, stretch: Floats) -> list[Floats]:
        cuts = (self.breaks + shift[:, None]) / stretch[:, None]
        chances = self._chances(cuts)[:, self._is_flat]
        return [np.broadcast_to(self.levels, chances.shape), chances, np.zeros(chances.shape)]

    def _on_piece(self, piece: Piece, shift: Floats, stretch: Floats, points: int) -> list[Floats]:
        """ψ, its probabilities and its spreads on one piece, with a row for each shift x t."""
        _, residuals, _, weights = self._panels(piece, shift, stretch, points)
        psi = np.where(weights > 0, piece.psi(residuals), 0.0)
        return [each.reshape(shift.size, -1) for each in (psi, weights, spreads_of(psi, weights))]

    def _panels(self, piece: Piece, shift: Floats, stretch: Floats, points: int) -> list[Floats]:
        """The panels' edges, and their nodes' residuals, widths and chances."""
        shift, stretch = shift[:, None], stretch[:, None]
        of_error = stretch * self.error.edges - shift
        own = piece.edges.clip(of_error[:, :1], of_error[:, -1:])
        edges = without_empty(np.sort(np.hstack([of_error, own]).clip(piece.low, piece.high)))
        residuals, widths = gauss_panels(edges, points)
        errors = (residuals + shift[..., None]) / stretch[..., None]
        weights = self.error.weights((edges + shift) / stretch, errors, widths / stretch[..., None])
        return [edges, residuals, widths, weights]


def is_curved(part: sp.Expr) -> bool:
    return bool(part.diff(U).has(U))


def _piece(low: sp.Expr, high: sp.Expr, part: sp.Expr, scale: float) -> Piece:
    """Halve each panel until the piece is a polynomial on it, or it is too narrow to matter."""
    psi, slope, far = vectorised(part, U), vectorised(part.diff(U), U), 1e3 * scale
    if not is_curved(part):
        return Piece(psi, slope, float(low), float(high), np.empty(0), False)
    edges = np.unique(np.clip([-far, 0, far], float(low), float(high)))
    typical = np.abs(psi(np.clip([-scale, scale], edges[0], edges[-1]))).max()
    while 1 < edges.size < _MOST_PANELS:
        widths = np.diff(edges)
        values = psi(np.minimum(edges[:-1] + widths * POINTS[:, None], edges[1:]))
        values = np.where(np.isfinite(values), values, 0.0)
        size = np.maximum(np.abs(values).max(axis=0), typical)
        rough = roughness(values) * np.minimum(widths / scale, 1) > _RESOLVED * size
        if not rough.any():
            break
        edges = np.union1d(edges, (edges[:-1] + widths / 2)[rough])
    return Piece(psi, slope, float(low), float(high), edges[1:-1], True)
