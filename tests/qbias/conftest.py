import json
import shlex
from types import SimpleNamespace

import pytest

from qbias.cli import run


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command line in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("QBIAS_TRACEBACK", "1")

    def call(line):
        status = run(shlex.split(line))
        out, err = capsys.readouterr()
        data = json.loads(out, parse_constant=pytest.fail) if "--json" in line and out else None
        return SimpleNamespace(status=status, out=out, err=err, data=data)

    return call
