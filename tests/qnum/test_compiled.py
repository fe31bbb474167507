"""The cache of compiled functions, tried on a small package in processes of its own."""

import os
import subprocess
import sys

import pytest

FILES = {
    "__init__.py": "",
    "constants.py": "SHIFT = 1\nUNUSED = 1\n",
    "far.py": "from qnum.compiled import inner\n@inner\ndef far():\n    return 100\n",
    "near.py": """from qnum.compiled import inner
from toy import far
@inner
def near():
    return 10 + far.far()
""",
    "top.py": """from qnum.compiled import compiled
from toy.constants import SHIFT
from toy.near import near
@compiled
def total():
    return near() + SHIFT
@compiled
def apart():
    return 7
""",
}
PROGRAM = """
from toy.top import apart, total
print(total(), apart(), *(len(each.stats.cache_misses) for each in (total, apart)))
"""


@pytest.fixture
def toy(tmp_path):
    (tmp_path / "toy").mkdir()
    for name, text in FILES.items():
        (tmp_path / "toy" / name).write_text(text)
    return tmp_path / "toy"


def run(toy, prelude=""):
    """Both functions' values, and whether each was compiled."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(toy.parent / "cache")}
    command = [sys.executable, "-B", "-c", prelude + PROGRAM]
    return subprocess.check_output(command, cwd=toy.parent, env=environment, text=True).strip()


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.slow
@pytest.mark.long
def test_the_cache_follows_what_a_function_is_built_from_and_nothing_else(toy):
    assert run(toy) == "111 7 1 1"
    edit(toy / "far.py", "100", "200")
    assert run(toy) == "211 7 1 0"
    edit(toy / "constants.py", "SHIFT = 1", "SHIFT = 2")
    assert run(toy) == "212 7 1 0"
    edit(toy / "constants.py", "UNUSED = 1", "UNUSED = 2")
    assert run(toy) == "212 7 0 0"


@pytest.mark.slow
@pytest.mark.long
def test_a_full_disk_or_a_cut_file_costs_only_a_compilation(toy):
    pytest.importorskip("resource")
    run(toy)
    edit(toy / "top.py", "return 7", "return 8")
    room_for_the_index_alone = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (4000, 4000))"
    assert run(toy, room_for_the_index_alone) == "111 8 1 1"
    for path in toy.parent.glob("cache/*/top.total*"):
        path.write_bytes(path.read_bytes()[:50])
    assert run(toy) == "111 8 1 1"
    assert run(toy) == "111 8 0 0"
