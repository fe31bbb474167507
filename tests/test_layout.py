"""Imports run one way, qbias -> qnum -> qsym, with no cycle, and the public names stay put."""

import ast
import subprocess
import sys
from collections import defaultdict
from functools import cache
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import qbias
import qnum
import qsym

ROOT = Path(__file__).parents[1]
PACKAGES = ["qsym", "qnum", "qbias"]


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


@cache
def import_graph():
    """Each module's imports of the others, with those inside functions or only for types."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for package in PACKAGES
        for path in (ROOT / package).rglob("*.py")
    }
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{module} has a relative import"
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[module] |= {name if name in paths else node.module for name in names}
    return {module: others & paths.keys() for module, others in graph.items()}


def cycle(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return " <- ".join(error.args[1])
    return None


@pytest.mark.parametrize("package", PACKAGES)
def test_no_modules_import_each_other(package):
    assert (
        cycle({m: others for m, others in import_graph().items() if m.startswith(package)}) is None
    )


def test_no_module_imports_a_facade_of_its_own_package():
    assert not [m for m, others in import_graph().items() if m.partition(".")[0] in others]


@pytest.mark.parametrize("package", ["qsym", "qnum"])
def test_no_folders_import_each_other(package):
    def folder(module):
        return ".".join(module.split(".")[:2])

    graph = defaultdict(set)
    for module, others in import_graph().items():
        if module.startswith(package):
            graph[folder(module)] |= set(map(folder, others)) - {folder(module)}
    assert cycle(graph) is None


@pytest.mark.parametrize("package", PACKAGES)
def test_few_files_lie_loose(package):
    assert len([path for path in (ROOT / package).iterdir() if path.is_file()]) <= 10


def test_each_package_keeps_to_its_job():
    assert not called("qsym") & {"rvs", "default_rng", "print", "open"}
    assert not called("qnum") & {"print", "open", "read_text"}


@pytest.mark.parametrize("package", PACKAGES)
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
