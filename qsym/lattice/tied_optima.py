"""E ΔΔ′, for the step Δ from the lower to the upper end of an optimum that is not unique.

The midpoint's MSE is the mean of the two ends' less E ΔΔ′/4. Within 1/n of the fit, the rows are
a Poisson process of hyperplanes, those of a cell at the rate λ = E[f; cell]. A set of optima is a
face of that process, and no row crosses a step z with chance exp(−h(z)), h(z) = Σ λ |x′z|. So

    E ΔΔ′ = Σ over flats of ρ × (the chance of a tie along it) × c,

where c is what the flat's faces add to the terms of the flats inside it. Each c is in the flat's
own coordinates, at a density of one.
"""

from functools import cache
from itertools import combinations
from math import comb

import numpy as np

from qsym.core.bounded import RAISE_IT, fits
from qsym.core.errors import ConditionError
from qsym.core.symbols import Floats
from qsym.lattice.cells import Array, Cells, Integers
from qsym.lattice.flats import Flat, flats, primitive

_MOST_WORK = 4e8  # comparisons of signs
_HULL_WORK = 40_000
_CONES_AT_ONCE = 200


def of_line(line: Flat) -> Array:
    """An edge has an exponential length, and edges come at the rate h(v) too: c = 2/h(v)."""
    return np.array([[2 / (line.cells.rates @ line.cells.typed(np.abs(line.values[:, 0])))]])


def upward_edges(plane: Flat, rises: Integers) -> Integers:
    """The plane's lines, pointing upward, in anticlockwise order."""
    edges = _line_coordinates(plane) * rises[:, None]
    turns = np.outer(edges[:, 1], edges[:, 0])
    return edges[np.argsort((turns > turns.T).sum(axis=1))]


@cache
def _line_coordinates(flat: Flat) -> Integers:
    directions = np.hstack([line.directions for line in flat.lines])
    return np.linalg.lstsq(flat.directions, directions)[0].T.round().astype(np.int64)


def of_plane(plane: Flat, rises: Integers) -> Array:
    """A polygon's Δ is half the sum of its sides, each turned upward.

    With e the side along a cell's rows and m = Σ λ e, Mecke's formula for two points on sides
    gives m m′ ∫ exp(−h)/4 + Σ λ e e′/h(e), and the lines have counted twice that last sum.
    """
    cells, moves = plane.cells, ~plane.stays
    x, rates, edges = plane.values[moves], cells.rates[moves], upward_edges(plane, rises)
    crossings = x @ edges.T
    rays = cells.typed(edges) / (rates @ cells.typed(np.abs(crossings)))[:, None]
    following = np.vstack([rays[1:], -rays[:1]])
    integral = 2 * (rays[:, 0] * following[:, 1] - rays[:, 1] * following[:, 0]).sum()
    along = rates @ cells.typed((crossings == 0) * np.gcd.reduce(x, axis=1)[:, None])
    sides = cells.typed(edges) * along[:, None]
    total = sides.sum(axis=0)
    return np.asarray(np.outer(total, total) * integral / 4 - sides.T @ rays)


@cache
def solids(cells: Cells) -> list[Flat]:
    """The flats of three or more dimensions that add a term."""
    dimensions = range(3, cells.values.shape[1] + 1)
    every = (flat for dimension in dimensions for flat in flats(cells, dimension))
    return [flat for flat in every if not _is_product(_normals(flat)[0])]


def require_few_shapes(tied: list[Flat]) -> None:
    """`of_solid` takes a hull for each set of shared hyperplanes, and pairs cones with bases."""
    work = 0
    for flat in tied:
        count, r = _normals(flat)[0].shape
        work += _HULL_WORK * sum(comb(count, size) for size in range(r))
        work += 2**r * len(flat.lines) * comb(count, r)
    if not fits(work, _MOST_WORK):
        raise ConditionError(
            "its lattice term under the midpoint rule is a sum over the shapes of a tied optimum, "
            f"and they are too many ({RAISE_IT}); the lower and upper rules need no such sum"
        )


def _normals(flat: Flat) -> tuple[Integers, Integers]:
    """The distinct directions of the cells' values, and each cell as a multiple of each."""
    normals, which = np.unique(primitive(flat.values), axis=0, return_inverse=True)
    multiples = np.gcd.reduce(flat.values, axis=1)[:, None] * np.eye(len(normals), dtype=int)[which]
    return normals[normals.any(axis=1)], multiples[:, normals.any(axis=1)]


def _is_product(normals: Integers) -> bool:
    """Whether they fall into independent sets. A face is then a product, and adds nothing new."""
    from scipy.sparse.csgraph import connected_components

    basis = np.linalg.qr(normals)[0]
    return bool(connected_components(np.abs(basis @ basis.T) > 1e-9)[0] > 1)


def of_solid(flat: Flat, rises: Integers) -> Floats:
    """In any dimension, by Mecke's formula for a face's lowest and highest vertices.

    Vertices on the hyperplanes B come at the rate |det B| Π λ. Such a vertex is the lowest of the
    face into which z points if each x′z has the sign of x's coefficient in the upward direction.
    Two vertices may share hyperplanes, which must then have the face on the same side at both.
    The flats inside have counted the pairs in which they do not, so those are taken off again by
    inclusion and exclusion.
    """
    from scipy.optimize import linprog

    normals, multiples = _normals(flat)
    rates, r = flat.cells.numbers(flat.cells.rates) @ multiples, normals.shape[1]
    edges = _line_coordinates(flat) * rises[:, None]
    upward = linprog(np.zeros(r), -edges, -np.ones(len(edges)), bounds=(None, None)).x
    rays = edges / (np.abs(edges @ normals.T) @ rates)[:, None]
    bases = np.array(list(combinations(range(len(normals)), r)))
    volumes = np.abs(np.linalg.det(normals[bases])).round()
    bases, volumes = bases[volumes > 0], volumes[volumes > 0]
    vertices = volumes * rates[bases].prod(axis=1)
    signs = np.sign(upward @ np.linalg.inv(normals[bases])).astype(np.int8)

    def with_shared(shared: list[int]) -> Floats:
        held, is_shared = normals[shared], np.isin(bases, shared)
        have = is_shared.sum(axis=1) == len(shared)
        own = (each[have][~is_shared[have]].reshape(have.sum(), -1) for each in (bases, signs))
        others, wanted = own
        of_shared = signs[have][is_shared[have]].reshape(have.sum(), len(shared))
        patterns = of_shared @ 2 ** np.arange(len(shared))
        by_pattern = (patterns[:, None] == np.unique(patterns)) * vertices[have, None]
        every = _cones(rays[~(edges @ held.T).any(axis=1)], r - len(shared))
        found = np.zeros((r, r))
        for cones in np.array_split(every, 1 + len(every) // _CONES_AT_ONCE):
            middles = cones.sum(axis=1)
            sides = np.sign(middles @ normals.T).astype(np.int8)
            pairs = (((sides[:, others] == wanted).all(axis=2) @ by_pattern) ** 2).sum(axis=1)
            # Over a cone whose rays have h = 1, ∫ z z′ exp(−h) is its volume × (Σ rr′ + Σ r Σ r′).
            triangles = np.asarray(np.linalg.qr(cones.transpose(0, 2, 1), mode="r"))
            vectors = np.concatenate([cones, middles[:, None]], axis=1)
            weights = pairs * np.abs(np.linalg.det(triangles))
            found += np.einsum("c,cia,cib->ab", weights, vectors, vectors)
        return np.asarray(found / np.sqrt(np.linalg.det(held @ held.T)) / rates[shared].prod())

    total = np.zeros((r, r))
    for size in range(r):
        for shared in sorted({each for row in bases.tolist() for each in combinations(row, size)}):
            total += (-1) ** size * with_shared(list(shared))
    return total


def _cones(rays: Floats, dimension: int) -> Floats:
    """Cones of `dimension` rays each, which fill the rays' span. In each of them h is linear."""
    from scipy.spatial import ConvexHull

    both = np.vstack([rays, -rays])
    if dimension == 1:
        return both[:, None]
    return both[ConvexHull(np.linalg.svd(both, False)[0][:, :dimension]).simplices]
