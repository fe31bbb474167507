"""The bivariate normal probability, and the likelihood of a probit that sees only a product."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from qsym.core.symbols import Floats
from qsym.laws.quadrature import panels

MAX_CORRELATION = 0.995

_ITERATIONS = 60
_SMALLEST = 1e-14


def normal_density(x: Floats) -> Floats:
    return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)


def bivariate_cdf(a: Floats, b: Floats, rho: float) -> Floats:
    """Φ₂(a, b; ρ), as Φ(a)Φ(b) plus its derivative in ρ integrated over arcsin ρ (Genz 2004).

    >>> round(float(bivariate_cdf(np.zeros(1), np.zeros(1), 0.5)[0]), 12)
    0.333333333333
    """
    order = next(
        count for count, reach in ((6, 0.3), (12, 0.75), (20, 0.925), (60, 1)) if abs(rho) <= reach
    )
    a, b = np.clip(a, -40, 40), np.clip(b, -40, 40)
    total, product, squares = ndtr(a) * ndtr(b), a * b, (a * a + b * b) / 2
    for angle, weight in zip(*panels(np.array(0.0), np.array(np.arcsin(rho)), order), strict=True):
        total = total + weight / (2 * np.pi) * np.exp(
            (np.sin(angle) * product - squares) / np.cos(angle) ** 2
        )
    return total


@dataclass(frozen=True)
class Likelihood:
    """Σ weight × [d log P + (1 − d) log(1 − P)], with P = Φ₂(z′ϑ, w′γ; ρ) (Poirier 1980).

    The parameters are ϑ, γ and t, where ρ = MAX_CORRELATION × tanh t. d may be a probability.
    """

    d: Floats
    Z: Floats
    W: Floats
    weights: Floats

    def unpack(self, parameters: Floats) -> tuple[Floats, Floats, float]:
        k = self.Z.shape[1]
        return (
            self.Z @ parameters[:k],
            self.W @ parameters[k:-1],
            MAX_CORRELATION * float(np.tanh(parameters[-1])),
        )

    def value(self, parameters: Floats) -> tuple[float, Floats]:
        """The log-likelihood, and each row's P."""
        P = bivariate_cdf(*self.unpack(parameters)).clip(_SMALLEST, 1 - _SMALLEST)
        return float(self.weights @ (self.d * np.log(P) + (1 - self.d) * np.log1p(-P))), P

    def derivatives(self, parameters: Floats, P: Floats) -> tuple[Floats, Floats, Floats]:
        """Each row's score, minus the Hessian, and the Fisher information."""
        a, b, rho = self.unpack(parameters)
        s2, turn = 1 - rho**2, MAX_CORRELATION - rho**2 / MAX_CORRELATION
        form = (a * a - 2 * rho * a * b + b * b) / s2
        joint = np.exp(-form / 2) / (2 * np.pi * np.sqrt(s2))
        by_a, by_b = (
            normal_density(x) * ndtr((y - rho * x) / np.sqrt(s2)) for x, y in ((a, b), (b, a))
        )
        by_t = joint * turn
        second = {
            (0, 0): -a * by_a - rho * joint,
            (0, 1): joint,
            (1, 1): -b * by_b - rho * joint,
            (0, 2): -by_t * (a - rho * b) / s2,
            (1, 2): -by_t * (b - rho * a) / s2,
            (2, 2): by_t * (turn * (rho + a * b - rho * form) / s2 - 2 * rho / MAX_CORRELATION),
        }
        blocks = [self.Z, self.W, np.ones((len(P), 1))]
        gradient = np.hstack(
            [block * part[:, None] for block, part in zip(blocks, (by_a, by_b, by_t), strict=True)]
        )
        surprise = (self.d - P) / (P * (1 - P))
        bends = [
            [
                (blocks[i].T * (self.weights * surprise * second[min(i, j), max(i, j)])) @ blocks[j]
                for j in range(3)
            ]
            for i in range(3)
        ]
        observed = (
            gradient.T * (self.weights * (self.d / P**2 + (1 - self.d) / (1 - P) ** 2))
        ) @ gradient
        return (
            gradient * surprise[:, None],
            observed - np.block(bends),
            (gradient.T * (self.weights / (P * (1 - P)))) @ gradient,
        )

    def start(self) -> Floats:
        """Each index from a linear probability model, moved up since both must be positive."""
        pooled = np.sqrt(np.average(self.d, weights=self.weights))
        target = (pooled - 0.5 + (self.d - pooled**2) / pooled) / 0.35
        return np.concatenate(
            [
                *(
                    np.linalg.lstsq((X.T * self.weights) @ X, (X.T * self.weights) @ target)[0]
                    for X in (self.Z, self.W)
                ),
                [0.0],
            ]
        )

    def maximise(self, start: Floats | None = None) -> tuple[Floats, bool]:
        """Newton's method, with Fisher scoring where the Hessian is not negative definite."""
        parameters = self.start() if start is None else start
        value, P = self.value(parameters)
        for _ in range(_ITERATIONS):
            scores, observed, fisher = self.derivatives(parameters, P)
            gradient = self.weights @ scores
            curvature = observed if np.linalg.eigvalsh(observed)[0] > 0 else fisher
            step = np.linalg.solve(
                curvature + 1e-10 * self.weights.sum() * np.eye(gradient.size), gradient
            )
            if gradient @ step < 1e-12 * self.weights.sum():
                return parameters + step * (np.abs(step).max() < 1e-2), True
            step /= max(1.0, np.abs(step).max())
            for _ in range(20):
                trial, trial_P = self.value(parameters + step)
                if trial > value:
                    break
                step /= 2
            else:
                break
            parameters, value, P = parameters + step, trial, trial_P
        return parameters, False
