"""Mutates true theorems, and counts how often `verify`, given no design, judges them rightly.

Whether a mutant differs from its theorem is decided here, with NumPy, at random laws. One that
differs must be refuted, one that does not must be confirmed, and one whose shapes do not fit must
be refused. Usage: python benchmarks/mutants.py [EVERY [FIRST]], to run one mutant in EVERY.
"""

import ast
import copy
import random
import statistics
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

import qbias
from qsym import InputError
from qsym.core.reader import source_text, syntax_tree

SEED = 15
HARMLESS, MISFITS = 1, 4  # of each theorem's single changes, drawn at random


@dataclass(frozen=True)
class Formula:
    """`texts` has the claim under "bias" or "mse", and its definitions under their names.

    `wrong_ones` is how many of its differing mutants are drawn: fewer where each takes long.
    """

    name: str
    texts: dict[str, str]
    design: dict[str, object] = field(default_factory=dict)
    wrong_ones: int = 40
    change: str = "none"

    @property
    def quantity(self) -> str:
        return next(iter(self.texts))


ALONE = {"x": "any", "intercept": False}
FGW = Formula(
    "FGW (8)",
    {
        "bias": "inv(G)*(-kappa - Q'*vec(Omega)/2)/n",
        "G": "Ef(x*x')",
        "kappa": "(tau - 1/2)*Ef(x*x'*inv(G)*x)",
        "Omega": "tau*(1 - tau)*E(x*x')",
        "Q": "Ef1(kron(inv(G)*x, inv(G)*x)*x')",
    },
    wrong_ones=14,
)
SANDWICH = Formula(
    "the same with the variance",
    {
        "bias": "inv(G)*((1/2 - tau)*Ef(x*(x'*inv(G)*x)) - Ef1(x*(x'*V*x))/2)/n",
        "G": "Ef(x*x')",
        "V": "tau*(1 - tau)*inv(G)*E(x*x')*inv(G)",
    },
    wrong_ones=14,
)
WANG = Formula(
    "Wang (2.19)",
    {
        "bias": "((1/2 - tau)*Q^2*Ef(x1^3) - tau*(1 - tau)/2*Q^3*Ef1(x1^3)*E(x1^2))/n",
        "Q": "1/Ef(x1^2)",
    },
    ALONE | {"scale": "any"},
)
THEOREMS = (
    FGW,
    SANDWICH,
    WANG,
    Formula(
        "Wang (2.25), corrected",
        {
            "mse": "v*Q^2*E(x1^2)/n + (-2*Q^3*(tau^2 - tau + 1/3)*Ef(x1^4) - v*Q^2*E(x1^2)"
            " - v*(2*tau - 1)*Q^4*Ef1(x1^3)*E(x1^3) + 6*h^2*Q^4*Ef(x1^3)^2"
            " + 3*v*Q^4*h*Ef1(x1^4)*E(x1^2) - 12*h*v*Q^5*Ef1(x1^3)*Ef(x1^3)*E(x1^2)"
            " + 15/4*v^2*Q^6*Ef1(x1^3)^2*E(x1^2)^2 - v^2*Q^5*Ef2(x1^4)*E(x1^2)^2)/n^2",
            "Q": "1/Ef(x1^2)",
            "v": "tau*(1 - tau)",
            "h": "1/2 - tau",
        },
        ALONE | {"scale": "any"},
    ),
    Formula(
        "Wang's Corollary 1",
        {"bias": "((1/2 - tau)/f - tau*(1 - tau)*f1/(2*f^3))*E(x1^3)/E(x1^2)^2/n"},
        ALONE,
    ),
    Formula(
        "the upper sample quantile",
        {"bias": "((1 - tau - frac(n*tau))/f - tau*(1 - tau)*f1/(2*f^3))/n"},
        {"ties": "upper"},
    ),
    Formula(
        "the uniform order statistic's MSE",
        {
            "mse": "tau*(1 - tau)/n + (d^2 + (1 - 2*tau)*d - 2*tau*(1 - tau))/n^2",
            "d": "1 - tau - frac(n*tau)",
        },
        {"error": "uniform(0, 1)", "ties": "upper"},
    ),
    Formula(
        "the exponential order statistic's bias",
        {"bias": "((1 - tau - frac(n*tau))/(1 - tau) + tau/(2*(1 - tau)))/n"},
        {"error": "exponential(1)", "ties": "upper"},
    ),
    Formula(
        "the slope's bias under a Gumbel error",
        {
            "bias": "((1/2 - tau)/(tau*w) - (1 - tau)*(w - 1)/(2*tau*w^2))*E(x1^3)/E(x1^2)^2/n",
            "w": "-log(tau)",
        },
        ALONE | {"error": "gumbel(0, 1)"},
    ),
    Formula(
        "FGW (8) with one instrument",
        {
            "bias": "inv(G)*((1/2 - tau)*Ef(z*(x'*inv(G)*z)) - Ef1(z*(x'*V*x))/2)/n",
            "G": "Ef(z*x')",
            "V": "tau*(1 - tau)*inv(G)*E(z*z')*inv(G)'",
        },
        {"estimator": "ivqr", "x": "any", "z": "any"},
        wrong_ones=3,
    ),
)
REWRITINGS = [
    replace(theorem, texts=theorem.texts | texts, change="rewritten")
    for theorem, texts in (
        (FGW, {"kappa": "(2*tau - 1)/2*Ef(x*tr(inv(G)*x*x'))"}),
        (FGW, {"Q": "kron(G^-1, G^-1)*Ef1(vec(x*x')*x')"}),
        (SANDWICH, {"V": "(tau - tau^2)*inv(G*inv(E(x*x'))*G)"}),
        (WANG, {"bias": "Q^2*((1 - 2*tau)*Ef(x1^3) + (tau^2 - tau)*Q*Ef1(x1^3)*E(x1^2))/(2*n)"}),
        (WANG, {"bias": WANG.texts["bias"].replace("/n", "/(n + 1)")}),
    )
]


def value(formula: Formula, k: int, seed: int) -> np.ndarray:
    """At a random law on 30 points. Every array is points by rows by columns."""
    rng = np.random.default_rng(seed)
    x = rng.normal(0.5, 1, (30, k, 1))
    z = x + rng.normal(0.5, 1, (30, k, 1))
    scale = rng.uniform(0.5, 2, (30, 1, 1)) if "f" not in formula_words(formula) else 1.0
    numbers = dict(zip(("tau", "f", "f1", "f2"), rng.uniform(0.1, 0.9, 4), strict=True))
    # A bias's terms beyond 1/n hardly count at such an n; but m2 would be lost beside m1.
    numbers["n"] = (1e9 if formula.quantity == "bias" else 100) + seed
    weights = {"E": 1.0, "Ef": numbers["f"] / scale}
    weights |= {"Ef1": numbers["f1"] / scale**2, "Ef2": numbers["f2"] / scale**3}

    def is_number(a: np.ndarray) -> bool:
        return a.shape[1:] == (1, 1)

    def call(name: str, a: np.ndarray, b: np.ndarray | None = None) -> np.ndarray:
        if name in weights:
            return np.mean(a * weights[name], axis=0, keepdims=True)
        if name == "kron":
            return np.array([np.kron(p, q) for p, q in zip(a, b, strict=True)])
        if name == "vec":
            return a.swapaxes(1, 2).reshape(len(a), -1, 1)
        if name == "tr":
            return np.trace(a, axis1=1, axis2=2)[:, None, None]
        return {"inv": np.linalg.inv, "log": np.log, "frac": lambda a: a % 1}[name](a)

    def of(node: ast.expr) -> np.ndarray:
        match node:
            case ast.Name(id="x" | "x1"):
                return x
            case ast.Name(id="z"):
                return z
            case ast.Name(id=name) if name in formula.texts:
                return of(syntax_tree(formula.texts[name]))
            case ast.Name(id=name):
                return np.full((1, 1, 1), numbers.get(name) or float(name))
            case ast.Attribute(value=inner):
                return of(inner).swapaxes(1, 2)
            case ast.UnaryOp(operand=inner):
                return -of(inner)
            case ast.Call(func=ast.Name(id=name), args=args):
                return call(name, *map(of, args))
        a, b = of(node.left), of(node.right)
        match node.op:
            case ast.Mult():
                return a * b if is_number(a) or is_number(b) else a @ b
            case ast.Div() if is_number(b):
                return a / b
            case ast.Pow():
                return np.linalg.matrix_power(a, int(b.item()))
            case ast.Add() | ast.Sub() if a.shape[1:] == b.shape[1:]:
                return a + b if isinstance(node.op, ast.Add) else a - b
        raise ValueError("the shapes do not fit")

    whole = of(syntax_tree(formula.texts[formula.quantity]))
    if whole.shape[1:] != (k, 1):
        raise ValueError("the shapes do not fit")
    return whole


def formula_words(formula: Formula) -> set[str]:
    trees = map(syntax_tree, formula.texts.values())
    return {node.id for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Name)}


def right_verdict(mutant: Formula, theorem: Formula) -> str:
    k = 3 if "x" in formula_words(theorem) else 1
    try:
        pairs = [(value(mutant, k, seed), value(theorem, k, seed)) for seed in range(3)]
    except (ValueError, np.linalg.LinAlgError):
        return "refused"
    return "confirmed" if all(np.allclose(*p, rtol=1e-7, atol=0) for p in pairs) else "refuted"


def changes(node: ast.expr) -> Iterator[tuple[str, ast.expr]]:
    """What can stand in place of this node, with the kind of the change."""
    match node:
        case ast.UnaryOp(operand=inner):
            yield "sign", inner
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as sign, right=right):
            is_sum = isinstance(sign, ast.Add)
            yield "sign", ast.BinOp(left, ast.Sub() if is_sum else ast.Add(), right)
            yield "dropped term", left
            yield "dropped term", right if is_sum else ast.UnaryOp(ast.USub(), right)
        case ast.BinOp(left=left, op=ast.Pow(), right=ast.Name(id=power)):
            for step in (-1, 1):
                yield "power", ast.BinOp(left, ast.Pow(), ast.Name(str(int(power) + step)))
        case ast.BinOp(left=ast.BinOp(left=first, op=ast.Mult(), right=second), op=ast.Mult()):
            yield "order", ast.BinOp(ast.BinOp(first, ast.Mult(), node.right), ast.Mult(), second)
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            yield "order", ast.BinOp(right, ast.Mult(), left)
        case ast.Attribute(value=inner):
            yield "transposed", inner
        case ast.Call(func=ast.Name(id="inv"), args=[inner]):
            yield "power", inner
            yield "transposed", ast.Attribute(node, "T")
        case ast.Call(func=ast.Name(id="E" | "Ef" | "Ef1" | "Ef2" as name), args=args):
            other = {"E": "Ef", "Ef": "E", "Ef1": "Ef", "Ef2": "Ef1"}[name]
            yield "E for Ef", ast.Call(ast.Name(other), args, [])
            yield "factor", ast.BinOp(ast.Name("2"), ast.Mult(), node)
        case ast.BinOp(left=left, op=ast.Div(), right=ast.Name(id=number)) if number.isdigit():
            yield "factor", ast.BinOp(left, ast.Div(), ast.Name(str(int(number) + 1)))


def mutants(theorem: Formula) -> Iterator[Formula]:
    for name, text in theorem.texts.items():
        tree = syntax_tree(text)
        for node in ast.walk(tree):
            for kind, new in changes(node):
                changed = source_text(copy.deepcopy(tree, {id(node): new}))
                yield replace(theorem, texts=theorem.texts | {name: changed}, change=kind)


def sample() -> list[tuple[Formula, str]]:
    """Each formula with its right verdict. The rare transposed and reordered ones come first."""
    rng, chosen = random.Random(SEED), []
    for theorem in THEOREMS:
        changed = list(mutants(theorem))
        rng.shuffle(changed)
        changed.sort(key=lambda each: (each.change != "transposed", each.change != "order"))
        pairs = [(each, right_verdict(each, theorem)) for each in changed]
        counts = {"refuted": theorem.wrong_ones, "confirmed": HARMLESS, "refused": MISFITS}
        for verdict, count in counts.items():
            chosen += [pair for pair in pairs if pair[1] == verdict][:count]
    theorems = {theorem.name: theorem for theorem in THEOREMS}
    chosen += [(each, right_verdict(each, theorems[each.name])) for each in REWRITINGS]
    return [(theorem, "confirmed") for theorem in THEOREMS] + chosen


def judged(formula: Formula) -> tuple[str, str]:
    where = dict(formula.texts)
    claim = {f"claim_{formula.quantity}": where.pop(formula.quantity)}
    try:
        report = qbias.verify(**claim, where=where, **formula.design, workers=1)
    except InputError as error:
        return "refused", str(error)
    return report.verdicts[0]["verdict"], report.verdicts[0]["reason"]


def main(every: int = 1, first: int = 0) -> int:
    counts, seconds, misses = Counter(), defaultdict(list), 0
    for number, (formula, right) in list(enumerate(sample()))[first::every]:
        start = time.process_time()
        verdict, reason = judged(formula)
        seconds[right].append(time.process_time() - start)
        counts[right, formula.change, verdict] += 1
        line = f"{number} {formula.name}, {formula.change}: {verdict}, {seconds[right][-1]:.1f} s"
        if verdict != right:
            misses += 1
            line += f"\n  should be {right}: {reason}\n  {formula.texts}"
        print(line, file=sys.stderr, flush=True)
    for (right, change, verdict), count in sorted(counts.items()):
        print(f"should be {right:<10} {change:<13} {verdict:<13} {count:>3}")
    for right, each in seconds.items():
        print(f"{right}: median {statistics.median(each):.1f} s of CPU, longest {max(each):.1f} s")
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
