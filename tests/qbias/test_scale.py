import json
import logging
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import dask
import pytest
from distributed import Client, LocalCluster

import qbias
from qnum.simulation.linear import LinearRun

pytestmark = pytest.mark.slow  # these run whole commands, many in processes of their own

DESIGN = {"error": "gumbel", "x": "uniform", "scale": "1+x1", "tau": 0.25, "n": 100}
FLAGS = "--error gumbel --x uniform --scale 1+x1 --tau 0.25 --n 100"
REPS = 400_000
TWO_RUNS = DESIGN | {"tau": [0.25, 0.5], "reps": 9000}  # the second starts after any early mishap


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as local, Client(local) as client:
        yield client


@pytest.fixture
def chunks_run(monkeypatch):
    seen, tally = [], LinearRun.tally
    monkeypatch.setattr(LinearRun, "tally", lambda *a, **k: seen.append(a[1]) or tally(*a, **k))
    return seen


def interrupt_at(call):
    calls = iter(range(call - 1))

    def progress(*_):
        if next(calls, None) is None:
            raise KeyboardInterrupt

    return progress


def killed_midway(folder):
    line = f"simulate {FLAGS} --reps {REPS} --workers 1 --out {folder}"
    eager = "import qnum.simulation.run as c; c._SECONDS_BETWEEN_SAVES = 0.1\n"
    eager += "import qbias.cli.app; qbias.cli.app.main()"
    with subprocess.Popen([sys.executable, "-c", eager, *line.split()]) as process:
        while len(list(folder.glob("checkpoint/*.json"))) < 2 and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    assert not (folder / "result.json").exists()


def test_every_way_of_running_gives_the_same_bits(cluster, cli, tmp_path):
    one = qbias.simulate(**DESIGN, reps=REPS, workers=1).data
    assert qbias.simulate(**DESIGN, reps=REPS, workers=2).data == one

    victims, before = [], set(cluster.run(os.getpid).values())

    def kill_a_worker(label, done, total):
        if done > total / 10 and not victims:
            victims.append(min(before))
            os.kill(victims[0], signal.SIGKILL)

    address = cluster.scheduler.address
    assert (
        qbias.simulate(**DESIGN, reps=REPS, scheduler=address, progress=kill_a_worker).data == one
    )
    cluster.wait_for_workers(2)
    assert victims and victims[0] not in cluster.run(os.getpid).values()

    killed_midway(tmp_path / "out")
    resumed = cli(f"simulate {FLAGS} --reps {REPS} --out out --json")
    assert resumed.data == one and "going on from the checkpoint" in resumed.err


@pytest.mark.parametrize(
    "line",
    [
        f"verify {FLAGS} --reps 5000",
        "simulate --model kim-muller --error t(3) --q optimal --tau 0.3 --n 200 --reps 900",
        "fit engel foodexp~income --se weighted --correction bootstrap --draws 300",
        "audit wang --only corollary-3-4-mse",
    ],
)
def test_other_commands_give_the_same_bits_on_a_cluster(cluster, cli, line):
    remote = cli(f"{line} --scheduler {cluster.scheduler.address} --json")
    assert remote.data and remote.data == cli(f"{line} --workers 1 --json").data


@pytest.fixture
def small_cluster():
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as cluster:
        yield cluster
        with dask.config.set({"distributed.comm.timeouts.connect": "1s"}):
            cluster.close()  # which first looks for its scheduler, though a test may have ended it


def once_begun(action):
    """A progress callback that acts at its first call."""
    actions = [action]

    def progress(*_):
        if actions:
            actions.pop()()

    return progress


def test_a_run_that_loses_its_last_worker_says_so_and_waits_for_another(small_cluster, monkeypatch):
    said = []

    def add_a_worker(message, *_):
        said.append(message)
        small_cluster.scale(1)

    def leave():
        small_cluster.scale(0)
        while small_cluster.scheduler.workers and not said:
            time.sleep(0.02)

    monkeypatch.setattr("qbias.runtime.cluster.log.warning", add_a_worker)
    address = small_cluster.scheduler_address
    found = qbias.simulate(**TWO_RUNS, scheduler=address, progress=once_begun(leave))
    assert len(said) == 1 and "no worker is left" in said[0]
    assert found.data == qbias.simulate(**TWO_RUNS).data


def test_a_lost_scheduler_is_one_line_and_the_checkpoint_is_kept(small_cluster, cli, monkeypatch):
    logged = []
    handler = logging.Handler(logging.ERROR)
    handler.emit = logged.append
    monkeypatch.setattr(logging.getLogger("distributed.client"), "handlers", [handler])
    stop = once_begun(lambda: small_cluster.sync(small_cluster.scheduler.close))
    running = {"scheduler": small_cluster.scheduler_address, "checkpoint": "out/checkpoint"}
    with pytest.raises(qbias.QbiasError, match=r"the scheduler at .* was lost"):
        qbias.simulate(**TWO_RUNS, progress=stop, **running)
    assert not logged
    assert "going on from" in cli(f"simulate {FLAGS} --reps 9000 --out out").err


def test_any_executor_will_do_and_a_broken_one_is_named():
    options = DESIGN | {"reps": 4000, "correction": "fgw"}
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert qbias.simulate(**options, workers=pool).data == qbias.simulate(**options).data
        pool.submit(os._exit, 1)
        with pytest.raises(qbias.QbiasError, match="workers were lost"):
            qbias.simulate(**options, workers=pool)


def test_an_interrupted_verdict_resumes_to_the_same_one(tmp_path, chunks_run):
    options = DESIGN | {"budget": 3e7, "method": "simulation", "workers": 1}
    whole = qbias.verify(**options).data
    needed = len(chunks_run)
    with pytest.raises(KeyboardInterrupt):
        qbias.verify(**options, checkpoint=tmp_path, progress=interrupt_at(needed * 2 // 3))
    chunks_run.clear()
    assert qbias.verify(**options, checkpoint=tmp_path).data == whole
    assert len(chunks_run) < needed / 2


def test_more_replications_extend_a_finished_run_and_fewer_do_not_use_it(cli, chunks_run):
    cli(f"simulate {FLAGS} --reps 20000 --out out")
    last = chunks_run.pop()
    chunks_run.clear()
    longer = cli(f"simulate {FLAGS} --reps 30000 --out out --json").data
    assert min(chunks_run) == last > 0
    shorter = cli(f"simulate {FLAGS} --reps 9000 --out out --json").data
    for found, reps in ((longer, 30000), (shorter, 9000)):
        assert found == cli(f"simulate {FLAGS} --reps {reps} --json").data


@pytest.mark.parametrize("change", ["--seed 1", "--error normal", "--ties upper"])
def test_another_studys_checkpoint_is_never_used(cli, change):
    line = f"simulate {FLAGS} --reps 9000 --json"
    with pytest.raises(KeyboardInterrupt):
        qbias.simulate(**DESIGN, checkpoint="out/checkpoint", progress=interrupt_at(3))
    refused = cli(f"{line} {change} --out out")
    assert refused.status == 2 and "another study" in refused.err
    assert cli(f"{line} --out out").status == 0
    # Once that run is finished the folder is free again, as it was before there were checkpoints.
    other = cli(f"{line} {change} --out out")
    assert "another study" in other.err and other.data == cli(f"{line} {change}").data


@pytest.mark.parametrize(
    "damage",
    [lambda raw: raw[:200], lambda raw: raw.replace(b"AAAA", b"AAAB", 1), lambda raw: b"[]"],
)
def test_a_damaged_checkpoint_is_reported_and_not_used(cli, damage):
    line = f"simulate {FLAGS} --reps 9000 --out out --json"
    first = cli(line)
    path = max(Path("out/checkpoint").iterdir(), key=lambda path: path.stat().st_size)
    path.write_bytes(damage(path.read_bytes()))
    second = cli(line)
    assert "is damaged" in second.err and second.data == first.data


def test_a_later_formats_checkpoint_is_left_alone(cli):
    cli(f"simulate {FLAGS} --reps 9000 --out out")
    Path("out/checkpoint/owner.json").write_text(json.dumps({"format": 2}))
    run = cli(f"simulate {FLAGS} --reps 9000 --out out")
    assert run.status == 2 and "format 2" in run.err


def test_a_checkpoint_of_format_1_is_extended(cli, chunks_run):
    """The folder was written by `simulate FLAGS --reps 5000 --out`; it must never be renewed."""
    shutil.copytree(Path(__file__).parents[1] / "released" / "checkpoint-1", "out/checkpoint")
    extended = cli(f"simulate {FLAGS} --reps 9000 --out out --json").data["rows"]
    assert min(chunks_run) > 0
    for row, fresh in zip(extended, qbias.simulate(**DESIGN, reps=9000).rows, strict=True):
        assert row["bias"] == pytest.approx(fresh["bias"], abs=1e-3 * fresh["bias_se"])


@pytest.mark.parametrize(
    ("folder", "flags", "reps"),
    [
        (
            "checkpoint-1-corrected",
            "--error 'gumbel(0, s)' --set s=2 --x 'uniform(0, 1)' --seed 5 --correction local "
            "--components",
            3000,
        ),
        (
            "checkpoint-1-two-stage",
            "--model kim-muller --first-stage trimmed --q 0.5 --set correlation=0.3",
            400,
        ),
    ],
)
def test_other_checkpoints_of_format_1_are_extended(cli, monkeypatch, folder, flags, reps):
    """6651ff7 wrote each with these flags and replications; they must never be renewed."""
    shutil.copytree(Path(__file__).parents[1] / "released" / folder, "out/checkpoint")
    command = f"simulate {flags} --tau 0.25 --n 200 --reps {2 * reps} --json"
    fresh, started = cli(command).data["rows"], []
    monkeypatch.setattr(
        "qnum.simulation.run.ordered_map",
        lambda task, chunks, workers: started.append(chunks[0]) or map(task, chunks),
    )
    extended = cli(f"{command} --out out").data["rows"]
    assert min(started) > 0
    for row, own in zip(extended, fresh, strict=True):
        assert row["bias"] == pytest.approx(own["bias"], abs=1e-3 * own["bias_se"])
        assert row.get("corrected", {}) == pytest.approx(own.get("corrected", {}), rel=1e-6)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [("--scheduler nowhere://x", "no Dask scheduler"), ("--scheduler x --workers 2", "not both")],
)
def test_a_bad_scheduler_is_bad_input(cli, flags, cause):
    run = cli(f"simulate {FLAGS} {flags}")
    assert run.status == 2 and cause in run.err


def test_processes_can_race_on_a_cold_cache_and_run_without_one(tmp_path):
    program = (
        "import numpy as np, qnum.simulation.sums as s; print(s.gram(np.ones((1, 1, 7))).sum())"
    )
    (tmp_path / "file").touch()
    settings = [{"NUMBA_CACHE_DIR": str(tmp_path / "cold")}] * 3
    # Nowhere to write: the only place that numba may try is under a file.
    settings.append({"NUMBA_CACHE_DIR": str(tmp_path / "file" / "x")})
    only = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}
    processes = [
        subprocess.Popen([sys.executable, "-c", program], env=os.environ | only | each, stdout=-1)
        for each in settings
    ]
    assert [process.communicate()[0].strip() for process in processes] == [b"7.0"] * 4
