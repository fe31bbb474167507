"""The keys and expressions of a paper's file, in words that a reader of the report knows."""

import re
from collections.abc import Iterator

from qbias.audits.checks import sides
from qbias.audits.paper import Case
from qbias.output.blocks import Block, Equations, Paragraph
from qbias.output.numbers import listed
from qnum.verdicts.rates import read_rate
from qsym.claims.typeset import typeset_sides

_SETTINGS = {
    ("intercept", "True"): "an intercept",
    ("intercept", "False"): "no intercept",
    ("estimator", "qr"): "quantile regression",
    ("estimator", "expectile"): "expectile regression",
    ("estimator", "ivqr"): "IV quantile regression",
    ("estimator", "newton"): "Newton steps",
    ("estimator", "qrem"): "two-step estimator",
    ("estimator", "naive"): "plain quantile regression",
    ("estimator", "reduced-form"): "reduced form",
    ("model", "kim-muller"): "Kim and Muller's model",
    ("model", "lamarche"): "Lamarche's model",
    ("correction", "fgw"): "the feasible correction",
    ("corner", "left"): "least slope",
    ("corner", "right"): "greatest slope",
    ("ties", "lower"): "lowest optimum",
    ("ties", "upper"): "highest optimum",
}
_GREEK = {"sigma": "σ", "lambda": "λ", "gamma": "γ", "tau": "τ", "zeta": "ζ"}
_ASSUMPTIONS = {
    r"frac\(n\*tau\) = 0": "n τ is whole",
    r"k = 1": "one coefficient",
    r"E\((?:abs\((\w+)\)|(\w+))\^(\d+)\) < inf": r"\1\2 has \3 finite moments",
    r"equal scales": "an error whose scale does not depend on the regressors",
}
_RATES = {
    "moments": "the sample moments at the estimate",
    "linear": "the estimate's linear term",
    "bahadur": "the estimate less its linear term",
    "step": "the estimate less its linear term, after a Newton step with the true Jacobian",
    "process": "the empirical process in the second-order expansion",
    "expansion": "the remainder of the second-order expansion",
    "norms": "the gap between the minimisers of two norms",
    "jacobian": "the error in the estimated Jacobian",
    "curvature": "the error in the estimated Hessian",
    "q": "the error in the estimated Q",
    "kappa": "the error in the estimated κ",
    "omega": "the error in the estimated Ω",
}
# The name of a figure in a paper's file: its symbol in the report, and its meaning.
FIGURES = {
    "exact_bias": ("bias_exact", "the exact bias"),
    "exact_mse": ("MSE_exact", "the exact MSE"),
    "bias": ("bias", "the simulated bias"),
    "mse": ("MSE", "the simulated MSE"),
    "rmse": ("RMSE", "the simulated root of the MSE"),
    "sd": ("SD", "the simulated standard deviation"),
    "stepped_bias": ("bias_step", "the simulated bias after the symmetric step"),
    "corrected_bias": ("bias_corrected", "the simulated bias after the correction"),
    "corrected_rmse": ("RMSE_corrected", "the simulated root of the MSE after the correction"),
    "coverage": ("coverage", "the simulated coverage of the interval"),
    "corrected_coverage": ("coverage_corrected", "the simulated coverage after the correction"),
    "limit_bias": ("bias_limit", "the derived limit of the bias"),
    "truth": ("truth", "the true coefficient"),
    "q_optimal": ("q_optimal", "the weight that minimises the derived variance"),
    "se": ("SE", "the estimate's standard error"),
}


def spelt(text: str) -> str:
    """With Greek letters and plain words, but for the name of a law, as in gamma(2, 1)."""
    text = re.sub(r"[a-z]+(?![a-z(])", lambda word: _GREEK.get(word[0], word[0]), text)
    return re.sub(r"(?<=[a-z]{4})_", " ", text).replace("*", "·")


def readable(prose: str) -> str:
    """A sentence of a paper's file, with its powers of n and its tau as a page would have them."""
    prose = re.sub(r"\bn\^\((-?[\d/]+)\)", lambda m: _power_of_n(m[1]), prose)
    return re.sub(r"\btau\b", "τ", prose)


def _power_of_n(power: str) -> str:
    return f"n to the power {power.replace('-', '−')}"


def settings_text(case: Case) -> str:
    def text(key: str, value: object) -> str:
        if isinstance(value, dict):
            return settings_text(value) if key == "set" else f"{key} ({settings_text(value)})"
        if key == "design":
            return str(value)
        shown = " and ".join(map(str, value)) if isinstance(value, list) else value
        return _SETTINGS.get((key, str(shown))) or spelt(f"{key} = {shown}")

    return ", ".join(text(*pair) for pair in sorted(case.items(), key=lambda p: p[0] != "design"))


def assumption(text: str) -> str:
    for pattern, words in _ASSUMPTIONS.items():
        if match := re.fullmatch(pattern, text):
            return match.expand(words)
    return spelt(text)


def rate(text: str) -> str:
    claim = read_rate(text)
    power = text.rpartition("=")[2].strip()
    order = _power_of_n(power) + (", or faster" if claim.is_bound else "")
    return f"The mean size of {_RATES.get(claim.term, claim.term)} falls like {order}"


def checked(text: str, kind: str, lead: str, on_data: bool) -> Iterator[Block]:
    """An inequality, or a figure that is to rise, as mathematics; its lesser side comes first."""
    used = dict.fromkeys(word for word in re.findall(r"\w+", text) if word in FIGURES)
    meanings = [FIGURES[name][1] for name in used]
    if on_data:
        meanings = [meaning.replace("simulated", "estimated") for meaning in meanings]
    yield Paragraph(f"With {listed(meanings)}:" if meanings else "", lead)
    parts = sides(text) if kind == "holds" else (text,)
    symbols = [
        re.sub(r"\w+", lambda word: FIGURES.get(word[0], (word[0],))[0], part) for part in parts
    ]
    found = typeset_sides(symbols, is_strict=not re.search("[<>]=", text))
    yield Equations(found.latex, found.lines)
