"""Whatever a user types, only the project's own errors come out."""

import contextlib
import json

from hypothesis import given, settings
from hypothesis import strategies as st

from qbias.audits.job_queue import JobQueue
from qbias.audits.paper import built_in_papers, load_paper
from qbias.commands.audit import _asked
from qbias.study.settings import Study, built_in_studies, load_study
from qsym import QbiasError, read_design
from qsym.claims.expressions import DesignExpression
from qsym.laws.reading import LAW_NAMES, read_law

NUMBERS = ["0", "1", "-1", "0.5", "2", "1e-300", "1e300", "inf", "a", "1/0", "", "u", "sd=1"]
PARTS = ["u", "p", "x1", "2", "exp(", "log(", "abs(", ")", "*", "-", "+", "/", "^", "<", ","]
FORMULAS = st.lists(st.sampled_from(PARTS), max_size=7).map("".join)
CALLS = st.builds(
    lambda name, arguments: f"{name}({', '.join(arguments)})",
    st.sampled_from(LAW_NAMES),
    st.lists(st.sampled_from([*NUMBERS, "normal", "t(1)"]), max_size=4),
)
TYPED = st.builds(
    "{}: {}{}".format,
    st.sampled_from(["pdf", "cdf", "quantile"]),
    FORMULAS,
    st.just("") | st.builds(" on ({}, {})".format, *[st.sampled_from(NUMBERS)] * 2),
)
LAWS = CALLS | TYPED | st.builds("{}{}{}".format, CALLS, FORMULAS, CALLS) | st.text(max_size=12)
VALUES = st.recursive(
    st.sampled_from([*NUMBERS, "normal", "ivqr", "lamarche", "kim-muller", "x1,u=0.5", "\0", "é"])
    | st.integers(-3, 10**20)
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.booleans(),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=4,
).map(json.dumps) | st.sampled_from(["nan", "inf", "1979-05-27", "{}", "{a = [1]}", "[{}]"])


def only_our_errors():
    return contextlib.suppress(QbiasError)


@given(LAWS)
def test_laws(text):
    with only_our_errors():
        assert read_law(text).text


@given(
    st.lists(st.sampled_from([*PARTS, "E(", "Ef(", "Qu(", "n", "f1", "a"]), max_size=8), FORMULAS
)
def test_stated_expressions(parts, definition):
    with only_our_errors():
        stated = DesignExpression(
            "".join(parts), "it", read_design("normal", "uniform"), {"a": definition}
        )
        assert "a" not in map(str, stated.expression.free_symbols)


def read_study(path):
    study = load_study(path, {})
    study.taus(), study.sample_sizes(), study.all_claims()
    assert study.design().terms


@given(st.dictionaries(st.sampled_from([*Study.model_fields]), VALUES, min_size=1, max_size=3))
def test_study_keys(tmp_path, keys):
    path = tmp_path / "study.toml"
    path.write_text("\n".join(f"{key} = {value}" for key, value in keys.items()), encoding="utf-8")
    with only_our_errors():
        read_study(path)


@given(
    st.sampled_from(sorted(built_in_studies().values())), st.integers(0, 999), st.binary(max_size=4)
)
def test_damaged_study_files(tmp_path, source, where, junk):
    raw, path = source.read_bytes(), tmp_path / "study.toml"
    cut = where * len(raw) // 1000
    path.write_bytes(raw[:cut] + junk + raw[cut + 2 :])
    with only_our_errors():
        read_study(path)


@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 10**4), VALUES)
def test_papers_files(tmp_path, where, value):
    head = built_in_papers()["lamarche"].read_text("utf-8").partition('place = "Table S.1"')[0]
    parts, path = head.removesuffix("[[tables]]\n").split(" = "), tmp_path / "paper.toml"
    i = 1 + where % (len(parts) - 1)
    end = min(parts[i].index(mark) for mark in (",", " }", "\n", parts[i][-1]) if mark in parts[i])
    parts[i] = value + parts[i][end:]
    path.write_text(" = ".join(parts), encoding="utf-8")
    with only_our_errors():
        assert _asked([load_paper(path)], [], JobQueue(False, 0))
