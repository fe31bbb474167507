"""One sample, saved as people save it, gives the clean result or a message that names the cause."""

import numpy as np
import pandas as pd
import pytest

import qbias
from qsym import InputError

RNG = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {
        "größe": (3000 * RNG.exponential(size=30)).round(2),
        "y": RNG.normal(size=30).round(4),
        "group": RNG.choice(["a", "b"], 30),
    }
)
FORMULA = "y ~ größe + group"
EXPECTED = qbias.fit(CLEAN, FORMULA).rows


def text(separator=",", number="{}".format, above="", below="", end="\n"):
    rows = [
        CLEAN.columns,
        *((number(x), number(y), g) for x, y, g in CLEAN.itertuples(index=False)),
    ]
    return above + end.join(separator.join(row) for row in rows) + end + below


def german(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


def fit(tmp_path, content, formula=FORMULA, **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return qbias.fit(path, formula, **options)


VARIANTS = {
    "plain": text(),
    "bom": text(end="\r\n").encode("utf-8-sig"),
    "utf-16": text("\t").encode("utf-16"),
    "utf-16 unmarked": text().encode("utf-16-be"),
    "cp1252": text(end="\r").encode("cp1252"),
    "spaces": text("   "),
    "padded": text(" , "),
    "pipes": text("|"),
    "decimal comma": text(";", lambda v: str(v).replace(".", ",")),
    "german": text(";", german, above="sep=;\n"),
    "french": text("\t", lambda v: german(v).replace(".", "\u202f").replace("-", "−")),
    "quoted thousands": text(",", '"{:,}"'.format),
    "quoted decimal comma": text(",", lambda v: f'"{german(v)}"'),
    "scientific": text(",", "{:.8E}".format),
    "titles": text(above="Survey, wave 2\nSource:,ACME,2020\n\n", below=",,\nNote: made up\n"),
    "total": text(below="Total,1.5,\n"),
    "blank rows": text(end="\n\n"),
    "header again": text().replace("\n", "\ngröße,y,group\n", 1),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_text_files(tmp_path, name):
    found = fit(tmp_path, VARIANTS[name])
    assert (found.rows, found.data["n_dropped"]) == (EXPECTED, 0)


@pytest.mark.parametrize("kind", ["parquet", "stata", "xlsx", "xlsx with titles", "xlsx as text"])
def test_other_files(tmp_path, kind):
    path = tmp_path / "data.bin"
    if kind == "parquet":
        CLEAN.to_parquet(path)
    elif kind == "stata":
        CLEAN.to_stata(path, version=118)
    else:
        data = CLEAN.assign(größe=CLEAN["größe"].map(german)) if "text" in kind else CLEAN
        with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as book:
            pd.DataFrame({"About": ["a cover sheet"]}).to_excel(book, sheet_name="Cover")
            data.to_excel(book, startrow=3 * ("titles" in kind), startcol=1, index=False)
    assert qbias.fit(path, FORMULA).rows == EXPECTED


def test_missing_values_are_dropped_and_counted(tmp_path):
    found = fit(tmp_path, text(below="NA,1,a\n2,#N/A,b\n3,.,a\n4,1,\n-999,1,a\n"), na="-999")
    assert (found.rows, found.data["n_used"], found.data["n_dropped"]) == (EXPECTED, 30, 5)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "the file is empty"),
        ("\n \n", "the file is empty"),
        ("größe,y,group\n", "no rows below its header"),
        (text(below="12,oops,a\n"), "the text 'oops' in row 32"),
        (text(",", lambda v: str(v).replace(".", ",")), "row 2 has more values"),
        (text(",", "${}".format), "must be numbers, but row 2"),
        (text().strip().replace("\n", "\n$"), "holds text such as"),
        (text(";", below="1,5;2;a\n"), "row 32, which is no number"),
        (text(" ", below="1 a\n"), "row 32 has 2 values"),
        (text().replace("group", "y", 1), "2 columns named 'y'"),
        (b"PK\x03\x04 broken", "cannot be read as xlsx"),
        (bytes(range(256)) * 9, "not a text file"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_a_bad_file_names_its_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        fit(tmp_path, content)


def test_an_ambiguous_mark_is_settled_by_its_flag(tmp_path):
    content = "y;x\n" + "\n".join(f"1,{j:03};{j}" for j in range(20))
    with pytest.raises(InputError, match=r"decimal='\.' or decimal=','"):
        fit(tmp_path, content, "y ~ x")
    slopes = [fit(tmp_path, content, "y ~ x", decimal=mark).rows[1]["estimate"] for mark in ",."]
    assert slopes == pytest.approx([0.001, 1])
