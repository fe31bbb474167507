"""A fit's weights and clusters: from what the user gave to the data that carry them."""

from typing import Any

import numpy as np
import pandas as pd

from qbias.data.formula import Arrays
from qbias.study.fit_settings import FitStudy
from qnum.estimators.base import Data, Solver
from qnum.inference import survey
from qnum.solvers import arrays as checks
from qsym.core.errors import InputError, option, quoted
from qsym.core.symbols import Floats

_FEW_CLUSTERS = 4


def given_weights(weights: Any, n: int) -> Floats:
    values = checks.numbers(weights, "the weights")
    if values.shape != (n,) or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(f"the weights must be {n} positive numbers, one for each row")
    return values


def given_clusters(cluster: Any, n: int) -> np.ndarray:
    labels = np.asarray(cluster, dtype=object)
    if labels.shape != (n,) or pd.isna(labels).any():
        raise InputError(f"the clusters must be {n} labels, one for each row, with none missing")
    return pd.factorize(labels)[0]


def as_sampled(data: Data, study: FitStudy, arrays: Arrays, solver: Solver) -> Data:
    """With the weights and the clusters."""
    if arrays.weights is not None:
        data = survey.with_weights(data, solver, arrays.weights)
    if arrays.clusters is None:
        return data
    if study.se == "hac":
        raise InputError(f"give {option('cluster')} or {option('se', 'hac')}, not both")
    return survey.with_clusters(data, arrays.clusters)


def thin_clusters(arrays: Arrays) -> list[str]:
    """The scores of a dummy's rows add up to zero, so a few clusters cannot show their variance."""
    if arrays.clusters is None:
        return []
    thin = [
        quoted(term)
        for term, column in zip(arrays.terms, arrays.W.T, strict=True)
        if np.array_equal(np.unique(column), [0, 1])
        and min(np.unique(arrays.clusters[column == side]).size for side in (0, 1)) < _FEW_CLUSTERS
    ]
    listed = ", ".join(thin[:3]) + (f" and {len(thin) - 3} more" if len(thin) > 3 else "")
    note = (
        f"The clustered standard errors of {listed} are too small: such a dummy sets fewer than "
        f"{_FEW_CLUSTERS} clusters apart."
    )
    return [note] if thin else []
