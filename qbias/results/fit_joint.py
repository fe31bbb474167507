"""What a fit's result says of its taus together."""

from dataclasses import asdict

import numpy as np

from qbias.data.formula import Arrays
from qbias.results.fit import FitResult, SlopeTest
from qnum.inference.analysis import Analysis
from qnum.inference.joint import MOST_ESTIMATES, equal_slopes, joint_covariance
from qnum.inference.settings import Settings
from qsym.core.symbols import Floats


def with_joint_inference(
    result: FitResult, arrays: Arrays, settings: Settings, analyses: list[Analysis]
) -> tuple[FitResult, Floats | None]:
    """The result with its tests of equal slopes, and the covariance of all its estimates."""
    if len(analyses) < 2 or result.windows:
        return result, None
    if len(result.rows) > MOST_ESTIMATES:
        return result.noting(
            f"With more than {MOST_ESTIMATES:,} estimates there is no covariance across taus, and "
            "no test of equal slopes."
        ), None
    covariance = joint_covariance(analyses)
    slopes = np.flatnonzero(np.ptp(arrays.W, axis=0) > 0).tolist()
    if len(slopes) in (0, len(arrays.terms)):  # without an intercept, slopes must vary with tau
        return result, covariance
    estimates, parts = np.array([each.estimate for each in analyses]), _parts(arrays, settings)
    hypotheses = [(None, slopes)] + [(arrays.terms[j], [j]) for j in slopes if len(slopes) > 1]
    found = [
        (term, equal_slopes(estimates, covariance, columns, len(arrays.y), parts))
        for term, columns in hypotheses
    ]
    tests = [SlopeTest(term=term, **asdict(test)) for term, test in found if test]
    if found[0][1] is None:
        cause = "the differences have a singular covariance; use fewer taus"
        if np.isnan(covariance).any():
            cause = "a tau has no standard errors"
        elif parts is not None and parts <= len(slopes) * (len(analyses) - 1):
            cause = f"it has too many restrictions for {parts} clusters or draws"
        result = result.noting(f"There is no test that all slopes are equal: {cause}.")
    return result.having(equal_slopes=tests), covariance


def _parts(arrays: Arrays, settings: Settings) -> int | None:
    """The number of clusters or of draws, whichever limits the covariance's rank."""
    counts = [] if arrays.clusters is None else [int(arrays.clusters.max()) + 1]
    if settings.se in ("pairs", "weighted"):
        counts.append(settings.draws)
    return min(counts, default=None)
