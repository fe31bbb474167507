import json
import re
import shlex
from subprocess import check_output
from types import SimpleNamespace

import pytest

from qbias.cli.app import run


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


@pytest.fixture
def typeset(pdflatex):
    """Compiles a document, requires it to be fit to print, and returns its text."""

    def text_of(path):
        log = pdflatex(path.absolute())
        assert "undefined" not in log and "multiply defined" not in log
        assert max(map(float, re.findall(r"Overfull \\hbox \(([\d.]+)pt", log)), default=0) <= 5
        text = check_output(
            ["pdftotext", "-layout", path.with_suffix(".pdf"), "-"], encoding="utf-8"
        )
        assert not re.search(r"\bnan\b|[-−]0\.0+(?!\d)", text)
        return text

    return text_of
