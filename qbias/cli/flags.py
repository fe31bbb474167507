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


def _argument(name: str, help: str, default: Any = None, kind: Any = str) -> Parameter:
    annotation = Annotated[kind | None, typer.Argument(help=help, show_default=False)]
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


STUDY = _argument("study", "A TOML study file or a built-in study's name. Flags override it.")
DESIGN = [
    _flag(
        "estimator",
        "NAME",
        "qr (default), expectile, huber(c), smoothed(bandwidth), ivqr, iqr, newton or mle.",
    ),
    _flag("score", "EXPR", "Your own score in the residual u, such as 'max(-1, min(1, u))'."),
    _flag("error", "LAW", "The error's law, such as 'normal(0, 1)' or 'pdf: exp(-u**4)'; or any."),
    _flag(
        "x",
        "LAW",
        "A regressor: a law, or a polynomial such as 'x1 + normal(0, 1)'. Repeatable.",
        list[str],
    ),
    _flag("z", "LAW", "An instrument; at least one for each regressor. Repeatable.", list[str]),
    _switch("intercept", "The intercept is there by default.", "--intercept/--no-intercept"),
    _flag("scale", "EXPR", "Multiplies the error, such as '0.5 + x1'; in verify, or any."),
    _flag(
        "correlation",
        "A,B=R",
        "A Gaussian copula's correlation, such as x1,x2=0.5 (an ar1's innovation). Repeatable.",
        list[str],
    ),
    _flag("matrix", "FILE", "Fixed regressors, one row for each observation, in place of --x."),
    _flag("tau", "LIST", "Levels, such as 0.1,0.5 or 0.05:0.95:0.05.", list[str]),
    _flag("n", "LIST", "Sample sizes, such as 60,100.", list[str]),
    _flag("set", "NAME=VALUE", "A parameter's value, such as sigma=0.5. Repeatable.", list[str]),
    _flag("ties", "RULE", "Where the optimum is not unique: lower, upper or midpoint (default)."),
    _flag("rank", "R", "With an intercept alone: take the order statistic of this rank."),
    _flag(
        "quantile_type",
        "LIST",
        "With an intercept alone: Hyndman and Fan's types 1 to 9, by number or by NumPy's name.",
        list[str],
    ),
]
EQUATIONS = [
    _flag(
        "equation",
        "EXPR",
        "Its sum is set to zero, such as 'x1*(y - exp(a*x1))'. Once for each unknown.",
        list[str],
    ),
    _flag(
        "estimate",
        "NAMES",
        "The unknowns of --equation or of mle, such as a=2,c. A value says where to look.",
        list[str],
    ),
    _flag("response", "EXPR", "With --equation: y in the regressors and u (default u)."),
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
WEIGHT = [
    _flag("first_stage", "NAME", "2sqr: ls (default), trimmed or qr."),
    _flag("trim", "SHARE", "2sqr: what a trimmed first stage drops at each end (default 0.25)."),
    _flag(
        "q", "Q", "2sqr: the weight on y: a number (default 1), estimated, or in a model optimal."
    ),
    _flag(
        "negative_q", "RULE", "2sqr: reflect (default) fits 1 - tau if q < 0; literal keeps tau."
    ),
]
TWO_STAGE = [
    _flag(
        "model",
        "NAME",
        "A two-stage design: kim-muller (estimators 2sqr, 2sls) or lamarche (qrem, 3sqr, "
        "naive, reduced-form, iqr).",
    ),
    *WEIGHT,
]
COMPONENTS = [_switch("components", "Split a quantile estimator's bias into FGW's components.")]
CALCULUS = [
    _flag("convention", "NAME", "exact (default), or wang to reproduce Wang (2018)."),
    _flag("route", "NAME", "delta (default), or smooth for the route without delta functions."),
    _flag("effort", "FACTOR", "Multiplies the bounds on the size of symbolic work (default 1)."),
]
DERIVATION = [
    _flag("order", "K", "With an intercept alone: the bias to n^-K and the MSE to n^-(K+1)."),
    _switch("steps", "Show every step of the derivation."),
]
SIMULATION = [
    _flag("reps", "R", "A fixed number of replications."),
    _flag("seed", "S", "The random seed (default 0)."),
    _flag("workers", "W", "Threads (default: every core). Results do not depend on it.", int),
    _flag("scheduler", "ADDRESS", "Run on this Dask cluster, in place of --workers."),
]
VERIFICATION = [
    _flag(
        "claim_bias", "EXPR", "The claimed bias: of the last coefficient, or a vector in x and z."
    ),
    _flag("claim_mse", "EXPR", "The claimed MSE: of the last coefficient, or a matrix."),
    _flag(
        "where",
        "NAME=EXPR",
        'A definition for the claims, such as "G=Ef(x*x\')". Repeatable.',
        list[str],
    ),
    _flag(
        "assumes",
        "CONDITION",
        "What the claims assume, such as 'symmetric error' or 'E(x1) = 0'. Repeatable.",
        list[str],
    ),
    _flag(
        "claim_rate",
        "TERM=POWER",
        "A rate, such as bahadur=-3/4, or a bound with <=. Terms include moments, "
        "bahadur and expansion. Repeatable.",
        list[str],
    ),
    _flag(
        "method",
        "NAME",
        "exact, simulation, or auto (default): exact where it is quicker, unless --reps is given.",
    ),
    _flag(
        "tolerance",
        "SHARE",
        "Confirm a coefficient that is off by at most this share of its size. By default a "
        "verdict is as sharp as its evidence: 1% with exact moments.",
    ),
    _flag("budget", "ROWS", "The most rows to simulate for the verdicts at one tau (default 1e9)."),
    _switch("off_diagonal", "Also judge the derived MSE matrix off its diagonal."),
]
FIT = [
    _argument(
        "data",
        "A CSV, text, xlsx, Stata or Parquet file, compressed or not; - for standard input; a "
        "fit's TOML study; or engel.",
        Parameter.empty,
    ),
    _argument("formula", "Such as 'y ~ x + log(w) + C(g)' or 'y ~ x + [d ~ z]'."),
    _flag("tau", "LIST", "Levels, such as 0.1,0.5,0.9 (default 0.5).", list[str]),
    _flag(
        "estimator",
        "NAME",
        "qr, expectile, huber(c), smoothed(bandwidth); with instruments ivqr, iqr, 2sqr, 2sls, "
        "qrem or 3sqr.",
    ),
    _flag("score", "EXPR", "Your own score in the residual u, such as 'tanh(u/50)'."),
    _flag("error", "LAW", "The error's family, for --correction law and a rolling window's MSE."),
    _flag("set", "NAME=VALUE", "A parameter of that law or of the score. Repeatable.", list[str]),
    _flag("subset", "CONDITION", "The rows to use, such as 'year >= 1952 and year <= 1989'."),
    _flag("weights", "COLUMN", "Each row's weight, as in quantreg; or arithmetic, such as 1/v."),
    _flag("cluster", "COLUMN", "Standard errors that allow for dependence within its groups."),
    _flag("interval", "NAME", "t (default) allows for noise in the standard error; or normal."),
    _switch("covariance", "Also give the covariance of all estimates, across taus too."),
    _switch("residuals", "Also give the residuals."),
    _flag("predict", "FILE", "Also predict at this file's rows, with confidence intervals."),
    _flag(
        "horizon", "H", "Predict the response H rows ahead, and allow for persistent predictors."
    ),
    _flag("window", "ROWS", "Fit every window of this many consecutive rows, and average."),
    _flag("ties", "RULE", "qr: lower, upper or midpoint (default)."),
    _flag("norm", "P", "ivqr: 1, 2 (default) or inf, of the standardised instruments' moments."),
    _flag("corner", "RULE", "ivqr: centre (default), lower, upper, left or right."),
    _flag("time_limit", "SECONDS", "ivqr: stop the search, and report the gap."),
    *WEIGHT,
    _flag("lags", "L", "2sqr and 2sls: the lags of --se hac."),
    _flag("misreport", "TERMS", "qrem and 3sqr: what explains misreporting, such as 'w1 + w2'."),
    *SIMULATION[1:],
]
INFERENCE = [
    _flag(
        "correction",
        "NAME",
        "guarded (default), none, local, location-scale, fgw, law, plugin or bootstrap.",
    ),
    _flag(
        "se",
        "NAME",
        "Standard errors: hk (or nid), powell (or ker), pss, fgw, sandwich, hac, pairs (or boot) "
        "or weighted.",
    ),
    _flag("level", "P", "The intervals' level (default 0.95)."),
    _flag("bandwidths", "G,Q,K", "FGW's three constants (default 2,1.5,2).", list[str]),
    _flag("draws", "B", "Bootstrap draws (default 500 in fit, 100 in simulate)."),
]
READING = [
    _flag("separator", "SEP", "comma, semicolon, tab, pipe, space or a character."),
    _flag("decimal", "MARK", "The decimal mark: . or ,"),
    _flag("encoding", "NAME", "Such as cp1251, for a file that is not Unicode."),
    _flag("header_row", "ROW", "The row that names the columns."),
    _flag("sheet", "NAME", "The workbook's sheet."),
    _flag("na", "TEXT", "A further mark of a missing value, such as -999. Repeatable.", list[str]),
]
OUTPUT = [
    _switch("json", "Print one JSON object and nothing else."),
    _flag("out", "DIR", "Write JSON, LaTeX, plots and any checkpoint into this folder.", Path),
]
APPENDIX = [
    _argument("studies", "Study files, built-in studies, or saved JSON results.", kind=list[str]),
    _switch("pdf", "Also compile appendix.pdf with pdflatex."),
    _switch("verify", "Find the truth and the verdicts (default).", "--verify/--no-verify"),
    _switch("trace", "Also print every term of the derivation, in index notation."),
    _flag("prefix", "TEXT", "What every LaTeX label starts with (default qbias)."),
    *SIMULATION,
]
AUDIT = [
    _argument(
        "papers",
        "wang, fgw2021, fgw2024, kim-muller, lamarche (default: all), your own files, or a saved "
        "audit.json.",
        kind=list[str],
    ),
    _switch("quick", "Leave out the slow cases and most of each table."),
    _flag("only", "PLACE", "One statement or table, such as theorem-2. Repeatable.", list[str]),
    _switch("pdf", "Also compile audit.pdf with pdflatex."),
    *SIMULATION[1:],
]
