"""The steps of a system's derivation, read from the objects that computed it."""

from collections.abc import Callable, Iterator, Mapping
from itertools import product

import numpy as np
import sympy as sp

from qsym.core.bounded import written_length
from qsym.core.display import Equation, Step
from qsym.core.symbols import E, named
from qsym.equations.calculus import Entry, derivative, has_delta, reduced
from qsym.equations.closed.checked import Checked
from qsym.equations.closed.terms import entries_at
from qsym.equations.population import SystemPopulation
from qsym.equations.switches import ABOVE, ABSENT, BELOW, DELTA, States
from qsym.equations.system import System
from qsym.expansion.delta import Orders
from qsym.expansion.labelled import LabelledNetwork, labelled_networks, moments_in
from qsym.expansion.networks import with_indices
from qsym.results.quantities import Expansion
from qsym.results.steps import inversion

_READABLE = 150  # symbols and operations
_MOST_ENTRIES = 20  # of one moment that are listed
_NOISE = 1e-12  # of the largest entry
_LEFT_OUT = "too long to show"


def general_steps(system: System) -> list[Step]:
    """The steps that need no expectation."""
    sums = (
        Equation(
            with_indices(quantity),
            sp.Add(*(w * net.expression() for net, w in labelled_networks(quantity).items())),
        )
        for quantity in ("b", "m1", "m2")
    )
    pairing = (
        "Two sample means give a covariance, three a third cumulant, four their three pairings. "
        "w is the inverse Jacobian times s; an upper index is its equation, a lower one a "
        "derivative by that unknown, and repeated indices are summed."
    )
    return [*_equations(system), inversion(), Step("Pairing", pairing, tuple(sums))]


def _equations(system: System) -> Iterator[Step]:
    switches = system.switched.switches
    words = "The estimator sets the sum of each s to zero."
    first = []
    if system.log_density is not None:
        words += " They are the derivatives of l, the log density but for a term in y alone."
        first = [Equation(named("l"), system.log_density)]
    typed = (_shown(_name("s", (a,)), each) for a, each in enumerate(system.equations))
    yield Step("Equations", words, (*first, *typed))
    if switches:
        arguments = [Equation(_of_switch("h", i, system), h) for i, h in enumerate(switches)]
        words = "With y written in u, each s is a sum of smooth parts times steps. H is 1 if h > 0."
        yield Step("Parts", words, (*arguments, *_derivatives(system, 0)))
    words = (
        "A lower index is a derivative by that unknown, in the order given. The second and third "
    )
    words += "derivatives follow in the same way."
    if switches:
        words += " The derivative of H is delta times that of h."
    yield Step("Derivatives", words, tuple(_derivatives(system, 1)))
    if rules := _rules(system):
        words = (
            "Each follows from the chain rule. H^2 = H is used only where no delta multiplies it. "
            "E delta^2 diverges, and cancels in m2: the two quadrature rules give it different "
            "values, and must agree."
        )
        yield Step("Rules", words, tuple(rules))


def _name(letter: str, entry: Entry) -> sp.Symbol:
    """s2 is the second equation, and s2_1 its derivative by the first unknown."""
    equation, *unknowns = (str(index + 1) for index in entry)
    return named(f"{letter}{equation}_{''.join(unknowns)}".removesuffix("_"))


def _of_switch(letter: str, switch: int, system: System, primes: int = 0) -> sp.Symbol:
    number = switch + 1 if system.switched.switches[1:] else ""
    return sp.Symbol(f"{letter}{number}" + "'" * primes)


def _factor(switch: int, state: int, system: System) -> sp.Expr:
    if state >= DELTA:
        return _of_switch("delta", switch, system, state - DELTA)
    step = _of_switch("H", switch, system)
    return {ABSENT: sp.S.One, ABOVE: step, BELOW: 1 - step}[state]


def _steps(states: States, system: System) -> sp.Expr:
    return sp.prod(_factor(i, state, system) for i, state in enumerate(states))


def _shown(left: sp.Expr, right: sp.Expr) -> Equation:
    is_short = written_length(right) <= _READABLE
    return Equation(left, right) if is_short else Equation(left, None, _LEFT_OUT)


def _derivatives(system: System, order: int) -> Iterator[Equation]:
    parts = derivative(system, order)
    if system.log_density is not None and not system.switched.switches:
        in_y: dict[Entry, sp.Expr] = {
            (a, j): s.diff(u)
            for a, s in enumerate(system.equations)
            for j, u in enumerate(system.unknowns)
            if j >= a
        }
        parts = {(): in_y}
    for entry in sorted({entry for entries in parts.values() for entry in entries}):
        terms = (own[entry] * _steps(s, system) for s, own in parts.items() if entry in own)
        yield _shown(_name("s", entry), sp.Add(*terms))


def _rules(system: System) -> list[Equation]:
    """For each product of one switch's steps and deltas that the moments hold."""
    step, delta, found = sp.Symbol("H"), sp.Symbol("delta"), {}
    factors = {ABOVE: step, BELOW: 1 - step} | {
        DELTA + j: sp.Symbol("delta" + "'" * j) for j in range(3)
    }
    for i, orders in product(range(len(system.switched.switches)), moments_in("m2")):
        choices = ({states[i] for states in derivative(system, order)} for order in orders)
        for chosen in product(*map(sorted, choices)):
            states = tuple(state for state in chosen if state != ABSENT)
            if has_delta(states) and min(states) < DELTA:
                found[sp.prod(factors[state] for state in states)] = sum(
                    weight * (delta**2 if divergent else factors[state])
                    for weight, (state,), divergent in reduced([(state,) for state in states])
                )
    return [Equation(term, found[term]) for term in sp.ordered(found)]


def closed_steps(checked: Checked) -> list[Step]:
    """The root, the moments and the terms as formulas; none if there is no closed form."""
    form, system = checked.form, checked.system
    if form is None or not checked.expansion.values:
        return []
    tensors = {q: form.tensors[q] for q in checked.expansion.values}

    def written(array: np.ndarray) -> np.ndarray:
        return np.reshape([form.written(entry) for entry in array.flat], array.shape)

    moments = {o: written(each.moment(o)) for q, each in tensors.items() for o in moments_in(q)}
    defined = form.definitions(sp.Tuple(*(e for array in moments.values() for e in array.flat)))
    found = [
        Step("Root", "The mean of each s is zero there.", tuple(checked.root_definitions())),
        _jacobian("Jacobian", written(form.row.moment((1,)))),
        _moments("Moments", form.row.method, moments, defined),
    ]
    for quantity, each in tensors.items():
        weights = labelled_networks(quantity)
        parts = {net: form.written(w * each.term(net)[-1]) for net, w in weights.items()}
        found.append(_terms(quantity, system.terms[-1], parts, checked.expansion, form.written))
    return found


def numeric_steps(population: SystemPopulation, expansion: Expansion) -> list[Step]:
    """The same in numbers, at one tau."""
    system = population.design
    where = ", in numbers" if population.tau is None else f" at tau = {float(population.tau):g}"
    root = map(Equation, system.unknowns, map(sp.Float, population.root))
    moments = {o: _numbers(population.moment(o)) for q in expansion.smooth for o in moments_in(q)}
    found = [
        Step(f"Root{where}", "The mean of each s is zero there.", tuple(root)),
        _jacobian(f"Jacobian{where}", _numbers(population.jacobian)),
        _moments(f"Moments{where}", "By quadrature.", moments, []),
    ]
    for quantity in expansion.smooth:
        terms = population.terms(quantity)
        values = _numbers(np.array([value.flat[-1] for value in terms.values()]))
        parts = dict(zip(terms, values, strict=True))
        found.append(_terms(quantity, system.terms[-1] + where, parts, expansion, sp.expand))
    return found


def _numbers(array: np.ndarray) -> np.ndarray:
    noise = _NOISE * np.abs(array).max()
    return np.reshape(
        [sp.Float(x) if abs(x) > noise else sp.S.Zero for x in array.flat], array.shape
    )


def _jacobian(title: str, array: np.ndarray) -> Step:
    entries = (_shown(E(_name("s", index)), array[index]) for index in np.ndindex(array.shape))
    return Step(title, "G, whose inverse turns s into w.", tuple(entries))


def _moments(
    title: str, words: str, moments: Mapping[Orders, np.ndarray], definitions: list[Equation]
) -> Step:
    """Each distinct entry that is not zero."""
    equations, has_more = [], False
    for orders in sorted(moments, key=lambda orders: (sum(orders) + len(orders), orders)):
        array = moments[orders]
        entries = {
            E(sp.prod(_name("w", entry) for entry in entries_at(index, orders))): array[index]
            for index in np.ndindex(array.shape)
            if array[index] != 0
        }
        has_more |= len(entries) > _MOST_ENTRIES
        equations += list(map(_shown, entries, entries.values()))[:_MOST_ENTRIES]
    words += " The finite parts; those that are zero are left out"
    words += (
        f", and so are a moment's entries after the first {_MOST_ENTRIES}." if has_more else "."
    )
    return Step(title, words, (*equations, *definitions))


def _terms(
    quantity: str,
    about: str,
    parts: Mapping[LabelledNetwork, sp.Expr],
    expansion: Expansion,
    tidied: Callable[[sp.Expr], sp.Expr],
) -> Step:
    weights, equations = labelled_networks(quantity), []
    all_numbers = all(part.is_number for part in parts.values())
    for j, (network, part) in enumerate(parts.items(), 1):
        term = weights[network] * network.expression()
        if all_numbers:
            equations.append(Equation(term, part))
        else:
            equations += [Equation(named(f"T{j}"), term), _shown(named(f"T{j}"), part)]
    if (total := expansion.values.get(quantity)) is not None:
        if total != expansion.smooth[quantity]:
            lattice = tidied(total[-1] - expansion.smooth[quantity][-1])
            equations.append(_shown(named("lattice"), lattice))
        equations.append(_shown(named(quantity), tidied(total[-1])))
    words = expansion.reasons.get(quantity, "")
    return Step(f"Terms of {quantity} for {about}", words, tuple(equations))
