"""Closed pipes, code pages, full disks, a second run, and files that are too large."""

import errno
import io
import json
import os
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

import qbias
from qbias.files import read_bytes
from qbias.runtime.lock import reserved
from qbias.study.fit_settings import built_in_fits

pytestmark = pytest.mark.slow  # these run whole commands, many in processes of their own

SIMULATE = "simulate --error gumbel --x uniform --tau 0.25 --n 100 --reps 9000"
VERIFY = "verify --error exponential(1) --tau 0.5 --n 101"
COMMANDS = [
    "derive --error normal --tau 0.3 --n 50",
    SIMULATE,
    VERIFY,
    "fit engel",
    "appendix order-statistic --no-verify",
    "audit wang --only corollary-3-4-bias --workers 1",
]

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs the devices of POSIX")


def process(line, **options):
    return subprocess.run([sys.executable, "-m", "qbias", *line.split()], **options)


@pytest.fixture
def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    yield writer
    os.close(writer)


@pytest.mark.parametrize(
    ("line", "status"), [("--help", 0), ("verify --no-such-flag", 2), ("studies", 0)]
)
def test_closed_pipes_change_no_status(closed_pipe, line, status):
    assert process(line, stdout=closed_pipe, stderr=closed_pipe).returncode == status


@pytest.mark.parametrize(("flags", "status"), [("", 0), ("--claim-bias=-1/(2*n) --json", 1)])
def test_a_closed_pipe_keeps_the_verdict_and_the_files(closed_pipe, tmp_path, flags, status):
    line = f"{VERIFY} {flags} --out out"
    run = process(line, cwd=tmp_path, stdout=closed_pipe, stderr=subprocess.PIPE, text=True)
    assert run.returncode == status and run.stderr.strip().startswith("Wrote result.json")
    assert run.stderr.strip().count("\n") == 0 and (tmp_path / "out/result.json").exists()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_output_that_is_lost_to_a_full_disk_is_an_error():
    with open("/dev/full", "wb") as full:
        run = process("--version", stdout=full, stderr=subprocess.PIPE, text=True)
    assert run.returncode == 2 and run.stderr.startswith("error: cannot write to standard output")


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_what_is_redirected_is_utf_8_whatever_the_console(encoding):
    environment = os.environ | {"PYTHONIOENCODING": encoding}
    text = process("studies engel", env=environment, stdout=subprocess.PIPE).stdout.decode()
    assert "Wüthrich" in text and tomllib.loads(text)["formula"]


def test_a_study_in_a_code_page_is_read_only_where_that_needs_no_guess(cli):
    Path("fgw.toml").write_bytes("# Wüthrich\nerror = 'normal'\ntau = 0.5".encode("cp1252"))
    assert cli("derive fgw.toml").status == 0
    Path("engel.toml").write_bytes(built_in_fits()["engel"].read_text("utf-8").encode("cp1252"))
    assert cli("fit engel.toml --json").data["rows"] == cli("fit engel --json").data["rows"]
    Path("title.toml").write_bytes("error = 'normal'\ntitle = 'Wüthrich'".encode("cp1252"))
    run = cli("derive title.toml")
    assert run.status == 2 and "line 2 is not UTF-8" in run.err and "code page" in run.err


@pytest.fixture
def fill_disk(monkeypatch):
    """Makes writes fail from the given one on, and returns what undoes that."""

    def fill(after=0):
        write, room = Path.write_bytes, iter(range(after))

        def write_or_fail(path, content):
            if next(room, None) is None:
                write(path, content[:10])
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return write(path, content)

        monkeypatch.setattr(Path, "write_bytes", write_or_fail)
        return lambda: monkeypatch.setattr(Path, "write_bytes", write)

    return fill


@pytest.mark.parametrize("line", COMMANDS)
def test_a_result_that_cannot_be_saved_is_still_printed(cli, fill_disk, line):
    fill_disk()
    run = cli(f"{line} --out out --json")
    assert run.status == 2 and "error: cannot write into out: No space" in run.err
    assert run.data["rows"] or run.data["verdicts"]
    assert not [path for path in Path().rglob("*") if path.is_file()]


def test_an_appendix_that_cannot_be_saved_shows_its_tables(cli, fill_disk):
    fill_disk()
    assert "Second-order bias" in cli("appendix wang-quantile --no-verify --out out").out


@pytest.mark.parametrize("writes", [0, 1, 2])
def test_a_checkpoint_on_a_full_disk_is_one_warning(cli, fill_disk, caplog, writes):
    study = {"error": "gumbel", "x": "uniform", "tau": 0.25, "n": 100, "reps": 9000}
    free_disk = fill_disk(writes)
    assert qbias.simulate(**study, checkpoint="kept").data == qbias.simulate(**study).data
    assert caplog.text.count("its checkpoint falls behind") == 1
    free_disk()
    assert qbias.simulate(**study, seed=1, checkpoint="kept").rows


def test_a_folder_that_cannot_be_locked_is_still_used(cli, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("filelock.FileLock.acquire", refuse)
    run = cli(f"{COMMANDS[0]} --out out")
    assert run.status == 0 and "cannot lock out" in run.err and Path("out/result.json").exists()


@pytest.mark.parametrize("line", COMMANDS)
def test_a_second_run_into_one_folder_is_refused(cli, line):
    with reserved("out"):
        run = cli(f"{line} --out out")
        assert (run.status, run.out, run.err.count("\n")) == (2, "", 1)
        assert "another run is writing into out" in run.err
        assert os.listdir("out") == [".qbias.lock"]


def test_a_killed_run_frees_its_folder_and_one_study_may_follow_another(cli):
    program = (
        "from qbias.runtime.lock import reserved\nwith reserved('out'): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as holder:
        holder.stdout.readline()
        assert cli(f"{COMMANDS[0]} --out out").status == 2
        holder.kill()
    for line in COMMANDS[:2]:
        assert cli(f"{line} --out out").status == 0
        assert json.loads(Path("out/result.json").read_text())["command"] == line.split()[0]
    assert not Path("out/.qbias.lock").exists()


def test_a_long_derivation_counts_its_cases_in_a_log(cli, monkeypatch):
    monkeypatch.setattr("qbias.cli.app._CASES_BETWEEN_LINES", 2)
    run = cli("derive --error normal --tau 0.1,0.2,0.3 --n 50,60 --json")
    assert run.err.splitlines() == ["2 of 6 cases", "4 of 6 cases"] and len(run.data["rows"]) == 6


@pytest.mark.parametrize(
    ("line", "megabytes"),
    [("fit large y~x", 2048), ("derive --error normal --matrix large", 2048), ("derive large", 20)],
)
def test_a_file_over_the_limit_is_refused_unread(cli, monkeypatch, line, megabytes):
    class Unreadable(io.FileIO):
        read = readinto = pytest.fail

    with open("large", "wb") as file:
        file.truncate(megabytes * 2**20 + 1)
    usual = Path.open
    monkeypatch.setattr(
        Path, "open", lambda p, *a, **k: Unreadable(p) if p.name == "large" else usual(p, *a, **k)
    )
    run = cli(line)
    assert run.status == 2 and f"the limit is {megabytes:,} MB" in run.err


@posix_only
def test_a_pipe_or_a_device_is_read_as_far_as_the_limit():
    with pytest.raises(qbias.InputError, match="the limit is 3 MB"):
        read_bytes(Path("/dev/zero"), 3 * 2**20)
    with subprocess.Popen(["head", "-c", "25000000", "/dev/zero"], stdout=subprocess.PIPE) as feed:
        assert len(read_bytes(Path(f"/dev/fd/{feed.stdout.fileno()}"), 25_000_000)) == 25_000_000


def test_a_workbook_is_measured_as_it_would_be_unpacked(cli, monkeypatch):
    monkeypatch.setattr("qbias.data.table.MAX_BYTES", 2**20)
    with zipfile.ZipFile("data.xlsx", "w", zipfile.ZIP_DEFLATED) as workbook:
        workbook.writestr("xl/worksheets/sheet1.xml", " " * 2**21)
    run = cli("fit data.xlsx y~x")
    assert run.status == 2 and "unpacked, it is too large" in run.err
