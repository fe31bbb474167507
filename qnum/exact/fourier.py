"""What the ways of finding the density share.

Each uses the trapezoid rule for a sum's density at zero, in units of the sum's standard deviation.
With the step 2π/period, the rule adds in the sum's density at every multiple of the period. So it
is of use only while the sum's mean is within half a period of zero. Beyond that the true density
is less than the rule's error, and is taken as zero.
"""

from dataclasses import dataclass

import numpy as np

from qsym.core.symbols import Floats

Complex = np.ndarray


@dataclass(frozen=True)
class Resolution:
    """How fine each rule of the density is, in the order in which they are refined.

    Attributes:
        u_nodes: On each panel of the error.
        h_nodes: Across a jump of the score.
        reach: The highest frequency.
        x_nodes: For each regressor.
        step: Between the values of the estimate, in its standard deviations.
    """

    u_nodes: int
    h_nodes: int
    reach: float
    x_nodes: int
    step: float
    period: float


def unit_gauss(count: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def log1p(z: Complex) -> Complex:
    """log(1 + z), with all its digits: it will be multiplied by n."""
    real, imaginary = z.real, z.imag
    found = np.empty(z.shape, complex)
    found.real = np.log1p(np.maximum(real * (2 + real) + imaginary**2, 1e-16 - 1)) / 2
    found.imag = np.arctan2(imaginary, 1 + real)
    return found
