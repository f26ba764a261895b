"""However a table was saved, it gives the clean table or a message that names the cause."""

import codecs
import csv
import gzip
import io
import unicodedata
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest

import gms
from gms.cli.tables import Reading, Role, read_table

RNG, N = np.random.default_rng(0), 24
CLEAN = pd.DataFrame(
    {
        "town": RNG.choice(["Köln", "Zürich", "Bonn, am Rhein"], N),
        "visits": RNG.poisson(3, N),
        "income": RNG.uniform(500, 40_000, N).round(2),
        "score": RNG.normal(size=N).round(3),
        "insured": RNG.random(N) < 0.5,
    }
)
CSV = CLEAN.to_csv(index=False)
LINES = CSV.splitlines(keepends=True)
TSV = CLEAN.to_csv(index=False, sep="\t")
EUROPEAN = CLEAN.to_csv(index=False, sep=";", decimal=",")
QUOTED = {"quoting": csv.QUOTE_NONNUMERIC}


def grouped(thousands, decimal, sep):
    marks = str.maketrans({",": thousands, ".": decimal})
    written = {name: CLEAN[name].map("{:,}".format) for name in ("income", "score")}
    table = CLEAN.assign(**{name: text.str.translate(marks) for name, text in written.items()})
    return table.to_csv(index=False, sep=sep)


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def stata(table, **options):
    table.to_stata(content := io.BytesIO(), write_index=False, **options)
    return content.getvalue()


ROWS = [list(CLEAN), *CLEAN.astype(object).to_numpy().tolist()]
FORMS = {
    "plain": CSV,
    "byte-order mark": codecs.BOM_UTF8 + CSV.encode(),
    "Excel's Unicode text": TSV.replace("\n", "\r\n").encode("utf-16"),
    "big-endian UTF-16": codecs.BOM_UTF16_BE + CSV.encode("utf-16-be"),
    "UTF-32": CSV.encode("utf-32"),
    "accents as macOS stores them": unicodedata.normalize("NFD", CSV),
    "old Mac line ends": CSV.replace("\n", "\r"),
    "semicolons and decimal commas": EUROPEAN,
    "tabs and decimal commas": CLEAN.to_csv(index=False, sep="\t", decimal=","),
    "commas for both": CLEAN.to_csv(index=False, decimal=","),
    "thousands commas": grouped(",", ".", ","),
    "thousands points": grouped(".", ",", ";"),
    "thousands spaces": grouped("\u00a0", ",", ";"),
    "Swiss thousands": grouped("'", ".", ";"),
    "typographic minus": CSV.replace("-", "\u2212"),
    "separator line": "sep=|\n" + CLEAN.to_csv(index=False, sep="|"),
    "all quoted": CLEAN.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "padded": TSV.replace("\t", " \t "),
    "title": "Survey, second wave\n\n" + CSV,
    "padded title and year": "Survey;;;;\nYear;2020;;;\n;;;;\n" + EUROPEAN,
    "group names above the header": "Who,Measures,,,Other\n" + CSV,
    "blank rows": "".join([*LINES[:3], "\n", "  \n", ",,,,\n", *LINES[3:], ",,,,\n\n"]),
    "separator after every row": CSV.replace("\n", ",\n"),
    "separator after data rows": LINES[0] + "".join(LINES[1:]).replace("\n", ",\n"),
    "R's write.csv": CLEAN.to_csv(**QUOTED),
    "R's write.table": CLEAN.rename(index=str).to_csv(sep=" ", index_label=False, **QUOTED),
    "xlsx": workbook(data=ROWS),
    "xlsx with notes and a margin": workbook(
        notes=[["Read me"], ["Second wave"]], data=[["Survey"], [], *([None, *r] for r in ROWS)]
    ),
    "xlsx with numbers as text": workbook(data=[[str(cell) for cell in row] for row in ROWS]),
    "Parquet": CLEAN.set_axis(RNG.permutation(N)).to_parquet(),
    "Parquet with a named index": CLEAN.set_index("town").to_parquet(),
    "Stata": stata(CLEAN, version=118),
}


@pytest.fixture
def read(tmp_path):
    def read(content, roles=None, name="table.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, Reading(**options), roles and (lambda names: roles))

    return read


def assert_clean(table):
    assert sorted(table) == sorted(CLEAN)
    assert {name: table[name].tolist() for name in table} == CLEAN.to_dict("list")


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (CSV.encode("cp1252"), r"Row \d+ .*--encoding", {"encoding": "cp1252"}),
        (CSV.encode("utf-16-le"), "--encoding utf-16-le", {"encoding": "utf-16-le"}),
        (workbook(a=ROWS[:3], b=ROWS), "'a', 'b'.*--sheet", {"sheet": "b"}),
        ("a,b,c,d,e\n" + CSV, "no column 'town'.*--header-row", {"header_row": 2}),
        (CLEAN.to_csv(index=False, sep="^"), "--separator|no column", {"separator": "^"}),
    ],
    ids=["code page", "unmarked UTF-16", "two sheets", "two headers", "odd separator"],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(read, content, message, options):
    roles = dict.fromkeys(CLEAN, Role.VALUES)
    with pytest.raises(gms.InputError, match=message):
        read(content, roles)
    assert_clean(read(content, roles, **options))


@pytest.mark.parametrize(
    ("text", "with_point", "with_comma"),
    [
        ("y;n\n1.234;1\n12;2\n", [1.234, 12], [1234, 12]),
        ("y\tn\n1,234\t1\n12\t2\n", [1234, 12], [1.234, 12]),
        ('y,n\n"1,234",1\n12,2\n', [1234, 12], [1.234, 12]),
        ("y;a;b\n1.234;0.5;0,5\n12;1;1\n", [1.234, 12], [1234, 12]),
    ],
)
def test_a_mark_that_could_be_either_is_not_guessed(read, text, with_point, with_comma):
    y = {"y": Role.VALUES}
    with pytest.raises(gms.InputError, match=r"'y' has '1.234' in row 2.*--decimal"):
        read(text, y)
    assert read(text, y, decimal=".")["y"].tolist() == with_point
    assert read(text, y, decimal=",")["y"].tolist() == with_comma


def test_other_columns_or_the_separator_may_settle_the_mark(read):
    assert read("y;x\n1.234;0,5\n")["y"].item() == 1234
    assert read("y;x\n1.234;0.5\n")["y"].item() == 1.234
    assert read("y,x\n1.234,5\n")["y"].item() == 1.234
    assert read(workbook(data=[["y"], [1.234]]), decimal=",")["y"].item() == 1.234


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("y,x\n1,2\n3,about 4\n5,6\n", r"'x' has 'about 4' in row 3, among numbers.*C\(x\)"),
        ("y,x\n1,0\n3,1\n5,yes\n", "'yes' in row 4"),
        ("y,x\n1,2\n3,-\n5,none\n", "'-' in row 3.*--missing"),
        ("y,x\n1,2\n3,10²\n", "'10²' in row 3"),
        (workbook(data=[["y", "x"], [1, 2], [3, "#DIV/0!"]]), "'#DIV/0!' in row 3"),
        (workbook(data=[["y", "x"], [1, 1], [3, True]]), "'True' in row 3"),
        ("y,x\n1,$2.50\n3,$4\n", r"'\$2.50' in row 2, which is not a plain number"),
        ("y,x\n1,2 kg\n3,4.5 kg\n", "not a plain number"),
        ("y,x\n1,2020-01-02\n3,2020-01-03\n", "not a plain number"),
        ("y;x\n1;2,5\n3;4.5\n5;6,5\n", "'4.5' in row 3, but its decimal mark is ','"),
        ("y;x\n1;2,5\n3;4.125\n", "'4.125' in row 3.*--decimal"),
        ("y,x\n1,2\n3,4\ny,x\n5,6\n", "'y' in row 4"),
        ("y,x\n1,2\n3,4,5\n6,7\n", "Row 3 has 3 cells, and the header has 2"),
        ("y,x,z\n1,2,3\n4,5,6\n7,8", "Row 4 has 2 cells, and the header has 3"),
        ("y,x,z\n1,2,3\n4,5,5,\n7,8,9\n", "Row 3 has 4 cells"),
        ("y,x\n1,2,5\n3,4,5\n", "unquoted decimal commas"),
        ('"y"\t"x"\n"1"\t2\t\n"2"\t4\t\n', "a row name at its start"),
        ('y,x\n1,2\n3,"4\n5,6\n', "Row 3 .*quotation mark"),
        ("who,y\nAnn,1\nBo,2\nTotal,3\n", "Row 4 is labelled 'Total'"),
        ("y\n" + "2\n" * 12 + "24\n", "row 14, 'y' is the sum"),
        ("y,x,x\n1,2,3\n", "more than one column named 'x'"),
        ("y,area\n1,EU\n2,NA\n", "'NA' in row 3.*--missing"),
        ("y,x\n", "no rows"),
        (" \n,,\n", "empty"),
        (CSV.encode("utf-16")[:-1], "cannot be read as utf-16"),
        (gzip.compress(CSV.encode()), "compressed"),
        (FORMS["xlsx"][:-50], "cannot be read as xlsx"),
        (FORMS["Parquet"][:-50], "cannot be read as Parquet"),
        (FORMS["Stata"][:500], "cannot be read as Stata"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_what_would_be_misread_is_refused(read, content, message):
    with pytest.raises(gms.InputError, match=message):
        read(content)


@pytest.mark.parametrize("word", ["", " ", "NA", "n/a", "N/A", "NaN", ".", "#N/A", "#NULL!", ".a"])
def test_the_usual_spellings_of_missing(read, word):
    assert read(f"y,x\n1,2.5\n3,{word}\n")["x"].isna().tolist() == [False, True]


def test_missing_words_can_be_named_and_none_is_a_level(read):
    text = "x,area,school\n-99.0,NA,None\n2,EU,NA\n3,,College\n"
    assert read(text, {"school": Role.VALUES})["school"].isna().tolist() == [False, True, False]
    named = read(text, missing=["-99"])
    assert named["x"].isna().tolist() == [True, False, False]
    assert named["area"].dropna().tolist() == ["NA", "EU"]


def test_labels_stay_as_written_and_factors_sort_as_numbers(read):
    text = f"id,dose,kids,version\n007,10,0,1.1\n7,2,3+,1.10\n{2**60},,1,2\n{2**60 + 1},2,1,2\n"
    table = read(
        text, {"id": Role.LABELS} | dict.fromkeys(["dose", "kids", "version"], Role.FACTOR)
    )
    assert table["id"].nunique() == 4 and table["version"].nunique() == 3
    assert table["dose"].dropna().tolist() == [10, 2, 2]
    assert table["kids"].tolist() == ["0", "3+", "1", "1"]


def test_labels_that_look_like_one_get_a_warning(read):
    with pytest.warns(gms.StatisticalWarning, match="'north', 'North', 'north.'"):
        read("y,area\n1,north\n2,North\n3,south\n4,north.\n")


def test_a_fault_in_an_unused_column_stops_nothing(read):
    content = "y,note,note\n1,Köln,3\n2,5,about 4\n".encode("cp1252")
    assert read(content, {"y": Role.VALUES})["y"].tolist() == [1, 2]


def test_parquet_keeps_decimals_and_long_identifiers(read):
    ids = pd.array([2**60, 2**60 + 1, None], dtype="Int64")
    content = pd.DataFrame({"id": ids, "y": [Decimal("1.234"), None, Decimal(2)]}).to_parquet()
    table = read(content, {"id": Role.LABELS, "y": Role.VALUES})
    assert table["id"].nunique() == 2 and table["y"].dropna().tolist() == [1.234, 2]


def test_a_workbooks_integer_beyond_any_float_is_infinite(read):
    source, content = zipfile.ZipFile(io.BytesIO(workbook(data=[["y"], [777]]))), io.BytesIO()
    with zipfile.ZipFile(content, "w") as copy:
        for name in source.namelist():
            copy.writestr(name, source.read(name).replace(b">777<", b">" + b"9" * 400 + b"<"))
    assert read(content.getvalue())["y"].item() == np.inf


@pytest.mark.parametrize(("late", "message"), [("1,234", "--decimal"), ("1-2", "among numbers")])
def test_a_fault_far_down_a_column_is_seen(read, late, message):
    with pytest.raises(gms.InputError, match=f"row 2002.*{message}"):
        read("y;x\n" + "0.5;1\n" * 2000 + f"{late};1\n")


def test_numbers_are_read_to_the_last_digit(read):
    values = np.random.default_rng(0).normal(size=200) * np.logspace(-30, 30, 200)
    assert read("y\n" + "\n".join(map(repr, values.tolist())))["y"].tolist() == values.tolist()


def test_tables_above_the_limits_are_refused(read, monkeypatch):
    monkeypatch.setattr("gms.basics.limits.memory_budget", lambda: 20_000)
    long = pd.DataFrame({"y": [1] * 2000})
    for content in ("y\n" + "1\n" * 20_000, workbook(data=[["y"]] + [[1]] * 2000)):
        with pytest.raises(gms.InputError, match=r"above the limit.* 20,000 bytes"):
            read(content)
    for content in (long.to_csv(index=False), long.to_parquet(), stata(long, version=118)):
        with pytest.raises(gms.InputError, match="above the limit of 625 rows"):
            read(content)


PIECES = [bytes([byte]) for byte in b"\0\xff\xe4\"'\n\r\t ,;|.-e09"] + [b"NA", b"1e999", b"9" * 400]


@pytest.mark.filterwarnings("ignore::gms.StatisticalWarning")
@pytest.mark.parametrize("seeds", [range(400)])
def test_a_damaged_table_is_read_or_refused_and_never_crashes(read, seeds):
    forms, outcomes = list(FORMS.values()), set()
    for rng in map(np.random.default_rng, seeds):
        form = forms[rng.integers(len(forms))]
        content = bytearray(form.encode() if isinstance(form, str) else form)
        for _ in range(rng.integers(1, 5)):
            start = rng.integers(len(content) + 1)
            stop = start + rng.choice([0, 1, 1, 1, 8, len(content)])
            content[start:stop] = (
                rng.bytes(1) if rng.random() < 0.4 else PIECES[rng.integers(len(PIECES))]
            )
        try:
            table = read(bytes(content))
        except gms.InputError:
            outcomes.add("refused")
        else:
            outcomes.add("read")
            assert all(dtype.kind in "biufmM" or dtype == "category" for dtype in table.dtypes)
    assert outcomes == {"read", "refused"}
