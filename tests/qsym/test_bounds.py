"""Symbolic work is bounded by its size, so the machine's load cannot change a result."""

import ast
import contextlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

import qbias
import qsym
from qsym import InputError, derive, read_design
from qsym.algebra.integrals import closed_integral
from qsym.algebra.pieces import split
from qsym.algebra.tidying import gathered
from qsym.core.bounded import attempt, expanded_terms, within_steps
from qsym.core.reader import read
from qsym.core.symbols import U, named, vectorised

HEAVY = ["--error", "normal(0,s)", *(f"--x=gamma({shape},1)" for shape in "acdg")]


@pytest.mark.slow
@pytest.mark.long
def test_eight_copies_at_once_print_the_bytes_of_a_lone_one():
    def start(hash_seed):
        command = [sys.executable, "-m", "qbias", "derive", *HEAVY, "--json"]
        environment = os.environ | {"PYTHONHASHSEED": str(hash_seed)}
        return subprocess.Popen(command, stdout=subprocess.PIPE, env=environment)

    alone = start(0).communicate()[0]
    copies = [start(seed) for seed in range(1, 9)]
    assert [copy.communicate()[0] for copy in copies] == [alone] * 8
    assert [copy.returncode for copy in copies] == [0] * 8
    assert b'"m2": "' in alone and b"Too large" not in alone


def test_no_clock_is_within_reach_of_the_symbolic_work():
    for path in Path(qsym.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        modules = {a.name for node in nodes if isinstance(node, ast.Import) for a in node.names}
        modules |= {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
        assert not modules & {"time", "signal", "ctypes", "datetime"}, path


@pytest.mark.parametrize("effort", [1e-6, 1e-4, 1e-3, 1e-2])
def test_a_bound_that_is_reached_gives_a_note_and_the_same_one_when_caches_are_warm(effort):
    design = {"error": "normal(0, s)", "x": "gamma(a, 1)", "tau": 0.3, "n": 50}
    sp.core.cache.clear_cache()
    cold = qbias.derive(**design, effort=effort)
    assert any("--effort" in note for note in cold.notes)
    assert qbias.derive(**design, effort=effort).to_json() == cold.to_json()


def test_more_effort_writes_out_what_the_bound_left():
    design = read_design("normal", "uniform", scale="1 + g*x1")
    assert "--effort" in derive(design).expansion(None).reasons["m2"]
    assert "m2" in derive(design, effort=4).expansion(None).values


def test_a_formula_that_is_too_large_to_simplify_is_kept_and_still_checked(monkeypatch):
    monkeypatch.setattr("qsym.algebra.ratios.MOST_WORK", 20)
    formulas = derive(read_design("normal", "uniform")).formulas
    assert len(formulas.results) == 6
    assert len(formulas.notes) == 1 and "Too large to simplify" in formulas.notes[0]


@pytest.mark.slow
@pytest.mark.long
def test_a_numeric_design_with_long_exact_moments_keeps_its_numbers():
    found = derive(read_design("normal", "gumbel(0, 1)^5", intercept=False)).at(0.3, 50)
    assert found.m2[0].is_number


@pytest.mark.parametrize("effort", [0, -1, float("nan"), float("inf")])
def test_an_effort_must_be_a_positive_number(effort):
    with pytest.raises(InputError, match="effort"):
        qbias.derive(error="normal", effort=effort)


def endless():
    while True:
        with contextlib.suppress(Exception):
            (lambda: None)()


def test_the_backstop_ends_endless_work_and_nothing_after_it():
    assert within_steps(1000, endless) is None
    assert within_steps(1000, lambda: within_steps(10, endless) or "inner") == "inner"
    assert within_steps(1000, lambda: 7) == 7
    assert attempt(lambda: 1 / 0) is None


def test_the_backstop_is_never_raised_inside_numpy():
    entries = np.array(sp.symbols("y:40"), dtype=object)
    finished = []

    def work():
        finished.append(np.tensordot(entries, entries, 1))
        endless()

    assert within_steps(20, work) is None
    assert len(finished[0].item().args) == 40


def test_a_model_formula_that_explodes_is_refused():
    data = pd.DataFrame(np.eye(12), columns=["y", *(f"c{j}" for j in range(11))])
    with pytest.raises(InputError, match="more than 200 columns"):
        qbias.fit(data, "y ~ (.)^12")


SYMBOLS = sp.symbols("a b f", real=True)
RATIOS = st.recursive(
    st.sampled_from([*SYMBOLS, sp.exp(SYMBOLS[0]), sp.sqrt(2), sp.Rational(-2, 3), sp.S.One]),
    lambda inner: (
        st.builds(sp.Add, inner, inner)
        | st.builds(sp.Mul, inner, inner)
        | st.builds(lambda above, below: above / (below**2 + 1), inner, inner)
    ),
    max_leaves=7,
)


@settings(max_examples=settings().max_examples // 2)
@given(RATIOS)
def test_gathering_keeps_the_value(expression):
    point = dict(zip(SYMBOLS, (0.37, -1.9, 2.3), strict=True))
    value = gathered(expression, SYMBOLS[2:]).subs(point)
    assert float(value) == pytest.approx(float(expression.subs(point)), rel=1e-9, abs=1e-12)
    assert len(sp.Add.make_args(sp.expand(expression))) <= expanded_terms(expression)


@pytest.mark.parametrize(
    ("integrand", "low", "high"),
    [
        ("u^3*exp(-a*u)", "0", "inf"),
        ("u^2*exp(-abs(u)^k)", "-inf", "inf"),
        ("u^(-k-2)*exp(-a/u)", "0", "inf"),
        ("u^3*exp(-a*(u-k)^2)", "-inf", "inf"),
        ("u*exp(-a*abs(u-k))", "-inf", "inf"),
        ("u^2*exp(a*u)", "-1", "k"),
        ("u^2/(a+u^2)^(k+1)", "-inf", "inf"),
        ("u^a*(1-u)^k*(1+u)", "0", "1"),
        ("u^a*(4-u^2)^k", "0", "2"),
        ("u^(-k-2)*(1+u)", "a", "inf"),
        ("u^k+1/u", "a", "3"),
        ("(u-log(1-u))^2", "0", "1"),
        ("(-log(u))^k*u^a", "0", "1"),
        ("piecewise(u/a, u<a, (1-u)/(1-a))*u^2", "0", "1"),
        ("(-u)^a*exp(u)", "-inf", "0"),
    ],
)
def test_the_table_of_integrals_equals_quadrature(integrand, low, high):
    values = {named("a"): sp.Rational(7, 10), named("k"): sp.Rational(8, 5)}
    function, low, high = (read(text, "it") for text in (integrand, low, high))
    pieces = split(function, U, low, high)
    value, conditions = closed_integral(pieces)
    assert all(condition.subs(values) for condition in conditions)
    edges = [float(edge.subs(values)) for edge in pieces.edges]
    numeric = vectorised(function.subs(values), U)
    total = sum(quad(numeric, *edges[i : i + 2])[0] for i in range(len(pieces.parts)))
    assert float(value.subs(values)) == pytest.approx(total, rel=1e-6)


def test_an_integral_states_where_it_converges_or_is_refused():
    a = named("a")
    assert closed_integral(split(U ** (2 - a), U, sp.S.One, sp.oo))[1] == [a - 3 > 0]
    assert closed_integral(split(1 / (1 + U), U, sp.S.Zero, sp.oo)) is None
    assert closed_integral(split(sp.exp(U**2), U)) is None
