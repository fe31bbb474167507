"""Weighted rows that stand for a design, for rough calculations about it."""

from dataclasses import dataclass

import numpy as np

from qnum.parallel.streams import generator
from qnum.simulation.sampling import Sampler
from qsym.core.symbols import Floats, vectorised
from qsym.laws.cubature import marginal_rule
from qsym.moments.target import Target

_DRAWN = 2000


@dataclass(frozen=True)
class Rows:
    """x and z are rows by k; `weights` sum to one."""

    x: Floats
    z: Floats
    scale: Floats
    weights: Floats


def typical_rows(target: Target) -> Rows:
    """A quadrature rule for one variable, which reaches its tails; otherwise a fixed sample."""
    design = target.design
    if len(design.regressors.laws) == 1 and not design.shares_error:
        ((variable, law),) = design.regressors.laws.items()
        nodes, weights, _ = marginal_rule(law, np.empty(0), coarse=True)
        nodes, weights = nodes[weights > 1e-16], weights[weights > 1e-16]
        x, z, scale = (
            np.column_stack([vectorised(each, variable)(nodes) for each in expressions])
            for expressions in (design.columns, design.instruments, [design.scale])
        )
        kept = scale[:, 0] > 0
        return Rows(x[kept], z[kept], scale[kept, 0], weights[kept] / weights[kept].sum())
    count = design.regressors.row_count or (_DRAWN if design.regressors.laws else 1)
    sample = Sampler(design, float(target.centre)).draw(generator(0), 1, count)
    return Rows(sample.X[0], sample.Z[0], sample.scale[0], np.full(count, 1 / count))
