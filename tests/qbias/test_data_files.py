"""One sample, saved as people save it, gives the clean result or a message that names the cause."""

import bz2
import csv
import gzip
import io
import lzma
from decimal import Decimal
from zipfile import ZipFile

import numpy as np
import pandas as pd
import polars
import pyarrow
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


def zipped(files):
    with ZipFile(content := io.BytesIO(), "w") as archive:
        for name, inside in files.items():
            archive.writestr(name, inside)
    return content.getvalue()


def as_r_writes(separator):
    """The rows have names, and the header has none for them."""
    named = CLEAN.set_axis([str(i) for i in range(1, 31)])
    return named.to_csv(sep=separator, index_label=False, quoting=csv.QUOTE_NONNUMERIC)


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
    "dollars": text(",", lambda v: f'"{"-" * (v < 0)}${abs(v):,}"'),
    "accounting": text("\t", lambda v: f"${v:,}" if v >= 0 else f"(${-v:,})"),
    "minus behind": text(",", lambda v: f"{abs(v)}{'-' * (v < 0)}"),
    "full-width": text(",", lambda v: "".join(chr(ord(c) + 0xFEE0) for c in str(v))),
    "euros": text(";", lambda v: f"{german(v)}\u00a0€"),
    "percent": text(",", "{}%".format),
    "comment": text().replace("\n", "\n# checked by hand, twice\n", 1),
    "gzip": gzip.compress(text().encode()),
    "bzip2": bz2.compress(text().encode("utf-16")),
    "xz": lzma.compress(text().encode()),
    "zstd": pyarrow.compress(text().encode(), "zstd", asbytes=True),
    "zip": zipped({"a/": "", "a/data.csv": text(), "__MACOSX/a/._data.csv": "\0"}),
    "write.table": as_r_writes(" "),
    "write.table with commas": as_r_writes(","),
    "write.table with tabs": as_r_writes("\t"),
    "blank rows": text(end="\n\n"),
    "header again": text().replace("\n", "\ngröße,y,group\n", 1),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_text_files(tmp_path, name):
    found = fit(tmp_path, VARIANTS[name])
    assert (found.rows, found.data["n_dropped"]) == (EXPECTED, 0)


@pytest.mark.parametrize(
    "kind", ["parquet", "feather", "tar", "stata", "xlsx", "xlsx with titles", "xlsx as text"]
)
def test_other_files(tmp_path, kind):
    path = tmp_path / "data.bin"
    if kind == "parquet":
        CLEAN.to_parquet(path)
    elif kind == "feather":
        CLEAN.to_feather(path)
    elif kind == "tar":
        CLEAN.to_csv(path := tmp_path / "data.tar.gz")
    elif kind == "stata":
        CLEAN.to_stata(path, version=118)
    else:
        data = CLEAN.assign(größe=CLEAN["größe"].map(german)) if "text" in kind else CLEAN
        with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as book:
            pd.DataFrame({"About": ["a cover sheet"]}).to_excel(book, sheet_name="Cover")
            data.to_excel(book, startrow=3 * ("titles" in kind), startcol=1, index=False)
    assert qbias.fit(path, FORMULA).rows == EXPECTED


FRAMES = {
    "nullable": CLEAN.convert_dtypes(),
    "arrow": CLEAN.convert_dtypes(dtype_backend="pyarrow"),
    "arrow categories": pyarrow.table(CLEAN.astype({"group": "category"})).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "decimals": CLEAN.assign(y=[Decimal(str(y)) for y in CLEAN["y"]]),
    "text": CLEAN.astype(str).astype("string"),
    "indexed": CLEAN.set_index("group"),
    "polars": polars.from_pandas(CLEAN),
    "polars categories": polars.from_pandas(CLEAN).cast({"group": polars.Categorical}),
    "lazy polars": polars.from_pandas(CLEAN).lazy(),
    "pyarrow": pyarrow.table(CLEAN),
    "records": CLEAN.to_dict("records"),
}


@pytest.mark.parametrize("name", FRAMES)
def test_frames_of_any_library(tmp_path, name):
    frame = FRAMES[name]
    found = qbias.fit(frame, FORMULA)
    assert found.rows == EXPECTED
    assert np.allclose(found.predict(frame), found.predict())
    if name in ("nullable", "arrow", "decimals"):
        assert fit(tmp_path, frame.to_parquet()).rows == EXPECTED


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_nullable_columns_lose_only_their_missing_rows(backend):
    data = CLEAN.assign(k=np.arange(30) % 4, flag=np.arange(30) % 3 == 0)
    holed = data.convert_dtypes(dtype_backend=backend)
    for row, name in enumerate(holed):
        holed.loc[row, name] = pd.NA
    found, expected = (qbias.fit(each, "y ~ .", subset="k != 9") for each in (holed, data[5:]))
    assert (found.rows, found.data["left_out"]) == (expected.rows, {"missing": 4, "subset": 1})


def test_standard_input(cli, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(VARIANTS["gzip"])))
    run = cli(f"fit - '{FORMULA}' --json")
    assert (run.data["rows"], run.data["design"]["Data"]) == (EXPECTED, "standard input")


def test_a_compressed_file_is_measured_as_it_is_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr("qbias.data.table.MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacked, it is too large"):
        fit(tmp_path, gzip.compress(b" " * 2**21))


def test_a_sheet_may_write_only_its_negatives_as_text(tmp_path):
    data = CLEAN.assign(y=[y if y >= 0 else f"({-y})" for y in CLEAN["y"]])
    data.to_excel(path := tmp_path / "data.xlsx")
    assert qbias.fit(path, FORMULA).rows == EXPECTED


def test_dollars_have_a_thousands_comma(tmp_path):
    content = "y,x\n" + "\n".join(f'"${1000 + 3 * j:,}",{j}' for j in range(20))
    assert fit(tmp_path, content, "y ~ x").params.tolist() == pytest.approx([1000, 3])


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
        (text(",", "{} kg".format), "must be numbers, but row 2"),
        (text().strip().replace("\n", "\n~"), "holds text such as"),
        (text(",", "${}".format, below="€1,$2,a\n"), "mixes units: row 2 has .* row 32 has '€1'"),
        (text(",", "{}%".format, below="0.5,2%,a\n"), "mixes units: row 2 has .* row 32 has '0.5'"),
        (text(below="1,2,High\n2,3,high.\n"), r"both 'High' \(row 32\) and 'high.' \(row 33\)"),
        (zipped({"a.csv": text(), "b.csv": text()}), "this holds 2: 'a.csv', 'b.csv'"),
        (gzip.compress(text().encode(), mtime=0)[:-20], "cannot be read as a compressed file"),
        (gzip.compress(b"RDX3\nX\n\0\0\0\3", mtime=0), "R's own files"),
        (CLEAN.to_json(orient="records"), "it is JSON"),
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


@pytest.mark.parametrize("codes", [["1.1", "1.10", "2"], ["01", "1", "2"], [10**16 + 1, 10**16, 2]])
def test_codes_that_are_one_float_stay_different_categories(codes):
    frame = pd.DataFrame({"y": [5, 1, 9] * 5, "g": codes * 5})
    report = qbias.fit(frame, "y ~ 0 + C(g)", correction="none")
    assert sorted(report.params) == pytest.approx([1, 5, 9])


def test_ids_too_long_for_a_float_and_stray_quotes_get_a_note(tmp_path):
    rows = [f"{10**16 + i % 2},{chr(34) if i in (5, 9) else 'a'},{i * i % 7}" for i in range(30)]
    (tmp_path / "d.csv").write_text("\n".join(["id,remark,y", *rows]), encoding="utf-8")
    notes = " ".join(qbias.fit(tmp_path / "d.csv", "y ~ 1", subset="id > 0").notes)
    assert "the same number" in notes and "stray quote" in notes
