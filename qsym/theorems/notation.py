"""The products of moments in the derived formulas, written as a claim would write them."""

from collections.abc import Callable
from dataclasses import dataclass

from qsym.expansion.networks import JACOBIAN, Moment, Network, slots
from qsym.model.design import Design
from qsym.moments.population import VARIANCE

_A, _B = -1, -2  # the free indices of a network


@dataclass(frozen=True)
class Notation:
    """`weighted` writes Ef(...), and otherwise the density is left to a term's weight.

    `jacobian` and `variance` are the names of G and of V = G⁻¹ E(z z′) G⁻¹′.
    """

    design: Design
    weighted: bool
    jacobian: str = "G"
    variance: str = "V"

    @property
    def _z(self) -> str:
        return "z" if self.design.has_instruments else "x"

    def _mean(self, moment: Moment, integrand: str) -> str:
        z_count, x_count = slots(moment)
        if self.weighted:
            return f"{('E', 'Ef', 'Ef1', 'Ef2')[x_count]}({integrand})"
        power = (self.design.score.degree or 0) * z_count - x_count
        has_scale = power and self.design.scale != 1
        return f"E({integrand}*scale^({power}))" if has_scale else f"E({integrand})"

    def definitions(self) -> dict[str, str]:
        z, inverse = self._z, f"inv({self.jacobian})"
        outer = self._mean(VARIANCE, f"{z}*{z}'")
        mirrored = f"{inverse}'" if self.design.has_instruments else inverse
        return {
            self.jacobian: self._mean(JACOBIAN, f"{z}*x'"),
            self.variance: f"{inverse}*{outer}*{mirrored}",
        }

    def in_scalars(self, network: Network) -> str:
        """For one regressor and no intercept."""

        def power(base: str, exponent: int) -> list[str]:
            return [base if exponent == 1 else f"{base}^{exponent}"] if exponent else []

        def mean(moment: Moment) -> str:
            z_count, x_count = slots(moment)
            if not self.design.has_instruments:
                z_count, x_count = 0, z_count + x_count
            return self._mean(moment, "*".join(power("z1", z_count) + power("x1", x_count)))

        means = [mean(moment) for moment in network.moments]
        above = [text for each in sorted(set(means)) for text in power(each, means.count(each))]
        return f"{'*'.join(above)}/{power(mean(JACOBIAN), len(network.edges))[0]}"

    def in_matrices(self, network: Network) -> str:
        """Once the variances are written as V, a network has at most two other moments.

        An edge is the inner product of a vector in one moment and a vector in another.
        """
        w, edges = f"inv({self.jacobian})*{self._z}", []
        variances = [i for i, moment in enumerate(network.moments) if moment == VARIANCE]
        for i in variances:
            low, high = sorted(end for source, end in network.edges if source == i)
            edges.append((high, f"{self.variance}*x", low))
        edges += [(source, w, end) for source, end in network.edges if source not in variances]
        others = [i for i in range(len(network.moments)) if i not in variances]
        if not others:
            return self.variance

        def mean(i: int, *factors: str) -> str:
            loops = [f"(x'*{vector})" for a, vector, b in edges if a == b == i]
            return self._mean(network.moments[i], "*".join([*factors, *loops]))

        owner = {end: (i, vector) for i, vector, end in edges if end < 0}
        links = [(a, vector, b) for a, vector, b in edges if a != b and b >= 0]

        def linking(i: int) -> list[str]:
            return [vector if a == i else "x" for a, vector, _ in links]

        first, row = owner[_A]
        if _B not in owner:
            return mean(first, row)
        second, column = owner[_B]
        if first != second:
            left, right = _kron(linking(first), _transposed), _kron(linking(second), str)
            return f"{mean(first, row, *left)}*{mean(second, *right, _transposed(column))}"
        inner = [
            f"({_transposed(linking(first)[0])}*{mean(i, *linking(i))})"
            for i in others
            if i != first
        ]
        return mean(first, row, _transposed(column), *inner)


def _transposed(vector: str) -> str:
    return f"{vector}'" if vector == "x" or vector.startswith("kron") else f"({vector})'"


def _kron(vectors: list[str], finish: Callable[[str], str]) -> list[str]:
    return [finish(f"kron({', '.join(vectors)})")] if vectors else []
