"""Imports run one way, qbias -> qnum -> qsym, and the public names stay put."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import qbias
import qnum
import qsym

ROOT = Path(__file__).parents[1]


def trees(package):
    return [ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / package).rglob("*.py")]


def imported(package):
    nodes = [node for tree in trees(package) for node in ast.walk(tree)]
    names = [a.name for node in nodes if isinstance(node, ast.Import) for a in node.names]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    return {name.partition(".")[0] for name in names}


def called(package):
    calls = [n.func for tree in trees(package) for n in ast.walk(tree) if isinstance(n, ast.Call)]
    return {getattr(call, "id", None) or getattr(call, "attr", None) for call in calls}


def test_imports_run_one_way():
    assert not imported("qsym") & {"qnum", "qbias", "numba", "pandas"}
    assert "qsym" in imported("qnum")
    assert "qbias" not in imported("qnum")


def test_each_package_keeps_to_its_job():
    assert not called("qsym") & {"rvs", "default_rng", "print", "open"}
    assert not called("qnum") & {"print", "open", "read_text"}


@pytest.mark.parametrize("package", ["qsym", "qnum", "qbias"])
def test_nothing_evaluates_text(package):
    assert not called(package) & {"eval", "exec", "parse_expr"}


@pytest.mark.parametrize("package", [qsym, qnum, qbias])
def test_every_public_name_exists_and_is_documented(package):
    assert all(getattr(package, name).__doc__ for name in package.__all__)


def test_help_loads_no_heavy_library():
    program = "import sys, qbias.cli.app as c; c.run(['verify', '--help']); print(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout
    assert "--claim-bias" in output
    assert not {"sympy", "numpy", "numba"} & set(output.split())
