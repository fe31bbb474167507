"""Tells when n is too small for the expansion to be of use."""

import numpy as np

from qsym.symbols import Floats
from qsym.target import Target

_SWAMPS = 0.5  # of the first-order term


def small_n_cautions(
    target: Target, n: int, b: Floats | None, m1: Floats | None, m2: Floats | None
) -> tuple[dict[str, str], list[str]]:
    """Why "mse" or "mse_corrected" must be withheld at this n, and any warnings."""
    if m1 is None:
        return {}, []
    variance = np.diag(m1)
    second = np.zeros(variance.size) if m2 is None else np.diag(m2)
    squared_bias = np.zeros(variance.size) if b is None else b[:, 0] ** 2
    withheld = {}
    if (variance + second / n <= 0).any():
        withheld["mse"] = f"m1/n + m2/n^2 is not positive at n = {n}"
    elif m2 is not None and (variance + (second - squared_bias) / n <= 0).any():
        withheld["mse_corrected"] = f"m1/n + (m2 - b^2)/n^2 is not positive at n = {n}"
    share = (np.maximum(np.abs(second), squared_bias) / variance).max() / n
    if share < _SWAMPS:
        return withheld, []
    return withheld, [f"At n = {n} the second-order term is {share:.2g} times the first."]
