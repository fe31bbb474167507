"""Uses every command and every dependency once, in the installed package."""

import io
import json
import shlex
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from distributed import LocalCluster

import qnum
from qbias.cli.app import run


def command(line: str, status: int = 0) -> str:
    with redirect_stdout(io.StringIO()) as output:
        assert run(shlex.split(line)) == status, line
    return output.getvalue()


def last(line: str, field: str) -> float:
    return json.loads(command(f"{line} --json"))["rows"][-1][field]


def studies() -> None:
    assert "--claim-bias" in command("verify --help")
    command("verify --no-such-flag", 2)
    Path("study.toml").write_text(command("studies wang-quantile"), encoding="utf-8")
    assert "Second-order" in command("derive study.toml --steps --out derived")
    assert abs(last("derive --error uniform --x uniform --tau 0.25 --n 80", "m2") + 2.55) < 1e-9
    command("verify --error exponential(1) --tau 0.5 --n 101 --claim-bias=-1/(2*n) --out v", 1)
    command("appendix v/result.json --out appendix")
    command("audit wang --only corollary-3-4-bias --only corollary-3-4-mse --workers 2 --out audit")


def simulations() -> None:
    line = "simulate --error normal --tau 0.5 --n 11 --reps 20000"
    mse = last(f"{line} --out simulated", "mse")
    assert abs(mse - 0.137162) < 0.005
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with LocalCluster(n_workers=1, processes=False, **local) as cluster:
        assert last(f"{line} --scheduler {cluster.scheduler_address}", "mse") == mse


def equations() -> None:
    risk = "--equation step(q-y)-tau --equation q+max(y-q,0)/(1-tau)-es --estimate q,es"
    risk += " --error exponential --tau 0.9 --n 200"
    assert abs(last(f"derive {risk}", "b") + 4.5) < 1e-6
    assert abs(200 * last(f"simulate {risk} --reps 2000", "bias") + 4.5) < 1
    likelihood = "derive --estimator mle --error weibull(a,c) --estimate c,a --set a=2 --set c=1"
    assert abs(last(likelihood, "b") - 2.75906) < 1e-5
    curved = "--equation step(a-exp(y))-0.5 --estimate a --error normal --n 101"
    assert abs(last(f"derive {curved}", "b") - np.pi / 4) < 1e-6


def fits() -> None:
    z, noise, error = np.random.default_rng(0).normal(size=(3, 30))
    d = z + noise / 2
    y = 2 * d + error / 10
    frame = pd.DataFrame({"y": y, "d": d, "z": z, "g": ["a", "b"] * 15})
    frame.to_csv("data.csv", index=False)
    frame.to_excel("data.xlsx", index=False)
    frame.to_parquet("data.parquet")
    frame.to_stata("data.dta")
    for kind in ("csv", "xlsx", "parquet", "dta"):
        assert abs(last(f"fit data.{kind} 'y ~ C(g) + d' --out fit", "estimate") - 2) < 0.1
    assert abs(last("fit data.csv 'y ~ [d ~ z]'", "estimate") - 2) < 0.1

    W, Z = np.column_stack([d**0, d]), np.column_stack([z**0, z])
    simplex, highs = (qnum.fit_quantile(y, W, 0.3, solver=name) for name in ("simplex", "highs"))
    assert np.allclose(simplex.coef, highs.coef)
    search, milp = (
        qnum.fit_ivqr(y, W, Z, 0.3, box=[[-1, 1], [1, 3]], solver=name)
        for name in ("search", "milp")
    )
    assert np.isclose(search.objective, milp.objective)


if __name__ == "__main__":
    with TemporaryDirectory() as folder, chdir(folder):
        for check in (studies, simulations, equations, fits):
            check()
            print(f"{check.__name__}: fine")
