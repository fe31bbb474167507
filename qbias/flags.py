"""The command line's flags, each stated once. A flag has the name of its study key."""

from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any

import typer


def _flag(name: str, metavar: str, help: str, kind: Any = str) -> Parameter:
    option = typer.Option(
        f"--{name.replace('_', '-')}", metavar=metavar, help=help, show_default=False
    )
    return Parameter(
        name, Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, option]
    )


def _switch(name: str, help: str, spelling: str | None = None) -> Parameter:
    option = typer.Option(spelling or f"--{name.replace('_', '-')}", help=help, show_default=False)
    return Parameter(
        name, Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[bool | None, option]
    )


STUDY = Parameter(
    "study",
    Parameter.KEYWORD_ONLY,
    default=None,
    annotation=Annotated[
        str | None,
        typer.Argument(
            help="A TOML study file or a built-in study's name. Flags override it.",
            show_default=False,
        ),
    ],
)
DESIGN = [
    _flag(
        "estimator",
        "NAME",
        "qr (default), expectile, huber(c), smoothed(bandwidth), ivqr, iqr or newton.",
    ),
    _flag("score", "EXPR", "Your own score in the residual u, such as 'max(-1, min(1, u))'."),
    _flag("error", "LAW", "The error's law, such as 'normal(0, 1)' or 'pdf: exp(-u**4)'."),
    _flag(
        "x",
        "LAW",
        "A regressor: a law, or a polynomial such as 'x1 + normal(0, 1)'. Repeatable.",
        list[str],
    ),
    _flag("z", "LAW", "An instrument; at least one for each regressor. Repeatable.", list[str]),
    _switch("intercept", "The intercept is there by default.", "--intercept/--no-intercept"),
    _flag("scale", "EXPR", "Multiplies the error, such as '0.5 + x1'."),
    _flag(
        "correlation",
        "A,B=R",
        "A Gaussian copula's correlation, such as x1,x2=0.5. Repeatable.",
        list[str],
    ),
    _flag("matrix", "FILE", "Fixed regressors, one row for each observation, in place of --x."),
    _flag("tau", "LIST", "Levels, such as 0.1,0.5.", list[str]),
    _flag("n", "LIST", "Sample sizes, such as 60,100.", list[str]),
    _flag("set", "NAME=VALUE", "A parameter's value, such as sigma=0.5. Repeatable.", list[str]),
    _flag("ties", "RULE", "Where the optimum is not unique: lower, upper or midpoint (default)."),
    _flag("rank", "R", "With an intercept alone: take the order statistic of this rank."),
]
INSTRUMENTAL = [
    _flag("norm", "P", "ivqr: the norm of the moments, 1 (default), 2 or inf."),
    _flag("corner", "RULE", "ivqr: centre (default), lower, upper, left or right."),
    _flag(
        "step", "NAME", "ivqr: symmetric (default) adds FGW's step with the true Jacobian; or none."
    ),
    _flag("box", "RADIUS", "ivqr: keep each coefficient within this of its true value."),
    _flag("iterations", "K", "newton: the number of steps (default 1)."),
]
COMPONENTS = [_switch("components", "Split a quantile estimator's bias into FGW's components.")]
CALCULUS = [
    _flag("convention", "NAME", "exact (default), or wang to reproduce Wang (2018)."),
    _flag("route", "NAME", "delta (default), or smooth for the route without delta functions."),
]
DERIVATION = [
    _flag("order", "K", "With an intercept alone: the bias to n^-K and the MSE to n^-(K+1)."),
    _switch("steps", "Show every step of the derivation."),
]
SIMULATION = [
    _flag("reps", "R", "A fixed number of replications."),
    _flag("seed", "S", "The random seed (default 0)."),
    _flag("workers", "W", "Threads (default: every core). Results do not depend on it.", int),
]
VERIFICATION = [
    _flag("claim_bias", "EXPR", "The claimed bias of the last coefficient."),
    _flag("claim_mse", "EXPR", "The claimed MSE of the last coefficient."),
    _flag(
        "claim_rate",
        "TERM=POWER",
        "A rate, such as bahadur=-3/4, or a bound with <=. Terms: moments, bahadur, "
        "expansion, norms. Repeatable.",
        list[str],
    ),
    _flag(
        "method",
        "NAME",
        "exact, simulation, or auto (default): exact where it can be, unless --reps is given.",
    ),
    _flag("tolerance", "SHARE", "How far a coefficient may be off (default 0.1 of its size)."),
    _flag("budget", "ROWS", "The most rows to simulate for each ladder of n (default 1e9)."),
    _switch("off_diagonal", "Also judge the derived MSE matrix off its diagonal."),
]
OUTPUT = [
    _switch("json", "Print one JSON object and nothing else."),
    _flag("out", "DIR", "Write JSON, LaTeX and the plot into this folder.", Path),
]
