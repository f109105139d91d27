"""Tables as people save them give the values of a clean one, or an error naming the cell."""

import gzip
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mmv_gpu._cli.files import FileError, Selection, compressed, memory, read_array

CLEAN = "1.5,-2,3\n4,0.25,6e-3\n"
VALUES = [[1.5, -2, 3], [4, 0.25, 6e-3]]


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoding="utf-8", name="table.csv", **stated):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read_array(str(tmp_path / name), Selection(**stated))

    return read_text


def test_clean_table_has_no_notes(read):
    loaded = read(CLEAN)
    assert_array_equal(loaded.array, np.array(VALUES), strict=True)
    assert loaded.notes == ()


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("header", ["", "µV,é,c\n"])
def test_encodings(read, encoding, header):
    assert_array_equal(read(header + CLEAN, encoding).array, VALUES)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (CLEAN.replace("\n", "\r\n"), ""),
        (CLEAN.replace("\n", "\r"), ""),
        (CLEAN.replace("\n", ",\n"), "1 empty column"),
        ("p,1.5,-2,3\nq,4,0.25,6e-3\nTotal,5.5,-1.75,3.01\n", "skipped the last row, 'Total'"),
        ("p,1.5,-2,3\nsum,4,0.25,6e-3\n", "kept the last row, 'sum'"),
        (CLEAN.replace(",", " , "), ""),
        (CLEAN.replace(",", "\t"), ""),
        (CLEAN.replace(",", "|"), ""),
        (CLEAN.replace("-", "\u2212"), ""),
        ("  1.5   -2 \t3\n  4  0.25  6.0D-03", ""),
        ('"1.5","-2","3"\n"4","0.25","6e-3"\n', ""),
        ("1,5;-2;3\n4;0,25;6e-3\n", "commas as decimal marks"),
        ("1,5 -2 3\n4 0,25 0,006\n", "commas as decimal marks"),
        ('"1,5",-2,3\n4,"0,25",6e-3\n', "commas as decimal marks"),
        ("sep=;\n1.5;-2;3\n4;0.25;6e-3\n", "1 blank or comment row"),
        ("\n1.5,-2,3\n,,\n  \n4,0.25,6e-3\n", "3 blank or comment rows"),
        ("# made by hand, 2024\n" + CLEAN, "1 blank or comment row"),
        ("a,b,c\n" + CLEAN, "row 1 as a title or header: 'a, b, c'"),
        ("i,j,k\n" + CLEAN, "row 1"),
        ("10Hz,20Hz,30Hz\n" + CLEAN, "row 1"),
        ('"a\nb",c,d\n' + CLEAN, "title or header"),
        ("Run 7; left side,,\nRate,100\n\na,b,c\n" + CLEAN, "row 4"),
        ("Results of 2024\n1.5 -2 3\n4 0.25 6e-3\n", "row 1"),
        ("ch 1,1.5,-2,3\nch 2,4,0.25,6e-3\n", "column 1 as labels: 'ch 1, ch 2'"),
        ("#1,1.5,-2,3\n#2,4,0.25,6e-3\n", "column 1"),
        ("2024-01-01,1.5,-2,3\n2024-01-02,4,0.25,6e-3\n", "column 1"),
        ("1.5,-2,3,left\n4,0.25,6e-3,right\n", "column 4"),
        (",400,500,600\np,1.5,-2,3\nq,4,0.25,6e-3\n", "row 1"),
        (",,,\n,a,b,c\n,1.5,-2,3\n,4,0.25,6e-3\n", "1 empty column"),
        ('"V1" "V2" "V3"\n"1" 1.5 -2 3\n"2" 4 0.25 6e-3\n', "column 1"),
        ("   0  1  2\n0 1.5 -2 3\n1 4 0.25 6e-3\n", "column 1"),
        ("Wavelength (nm),a,b,c\n400.5,1.5,-2,3\n410,4,0.25,6e-3\n", "column 1 as labels"),
        ("time_s;a;b;c\n0;1,5;-2;3\n0,004;4;0,25;6e-3\n", "column 1 as labels"),
        ("freq,10,20,30\n7.5,1.5,-2,3\n5,4,0.25,6e-3\n", "column 1 as labels"),
        ("channel,0.0,0.004,0.008\nFz,1.5,-2,3\nCz,4,0.25,6e-3\n", "row 1"),
        ("channel 1,channel 2,channel 3\n" + CLEAN, "row 1"),
        (
            "# name: A\n# type: matrix\n# rows: 2\n# columns: 3\n" + CLEAN.replace(",", " "),
            "4 blank",
        ),
        ("ch 1\t1.5\t-2\t3\nch 2\t4\t0.25\t6e-3\n", "column 1 as labels: 'ch 1, ch 2'"),
        (",400,500,600\n,-,-,-\np,1.5,-2,3\nq,4,0.25,6e-3\n", "rows 1 to 2"),
        ("id,a,b,c\n1,1.5,-2,3\n2,4,0.25,6e-3\n", "column 1"),
    ],
)
def test_untidy_tables(read, text, note):
    loaded = read(text)
    assert_array_equal(loaded.array, VALUES)
    assert note in " ".join(loaded.notes) if note else loaded.notes == ()


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("header", ["", "a,b,c,when\n"])
@pytest.mark.parametrize(
    "date",
    [
        "2024-01-31",
        "31.01.2024",
        "1/31/24",
        "2024-01",
        "2024-01-31 12:30:00",
        "2024-01-31T12:30:00.25Z",
        "2024-01-31 12:30:00+01:00",
        "1/31/2024 2:30 PM",
        "31-Jan-24",
        "12:30",
    ],
)
def test_dates_at_the_right_edge(read, date, header, delimiter):
    text = header + CLEAN.replace("\n", f",{date}\n")
    loaded = read(text.replace(",", delimiter))
    assert_array_equal(loaded.array, VALUES)
    assert "skipped column 4 as labels" in loaded.notes[-1]


@pytest.mark.parametrize(
    "text",
    [
        "a,b,c,notes\n1.5,-2,3,\n4,0.25,6e-3,\n",
        "notes,a,b,c\n,1.5,-2,3\n,4,0.25,6e-3\n",
        "notes,time,a,b,c\n,1,1.5,-2,3\n,2,4,0.25,6e-3\n",
        "site,notes,a,b,c\np,,1.5,-2,3\nq,,4,0.25,6e-3\n",
        "a,b,c,notes,site,more\n1.5,-2,3,,p,\n4,0.25,6e-3,,q,\n",
        "a,b,c,notes\n1.5,-2,3,NA\n4,0.25,6e-3,NA\n",
        "a,b,c,notes\n1.5,-2,3,redone\n4,0.25,6e-3,\n",
        "a,b,c\n-,-,-\n" + CLEAN,
        "a b c\n- - -\n" + CLEAN.replace(",", " "),
        "a,b,c\n[-],[-],[-]\n" + CLEAN,
        "wavelength,a,b,c\nnm,-,-,-\n400,1.5,-2,3\n410,4,0.25,6e-3\n",
        "site,a,b,c,notes\n-,-,-,-,\np,1.5,-2,3,\nq,4,0.25,6e-3,\n",
    ],
)
def test_named_columns_without_numbers_and_units_that_are_dashes(read, text):
    loaded = read(text)
    assert_array_equal(loaded.array, VALUES)
    assert loaded.names == ("a", "b", "c")


@pytest.mark.parametrize("name", ["a.dpt", "a.ASC", "a.xy.gz", "a.0", "spectrum"])
def test_a_table_under_any_name_with_one_note_for_its_long_header(tmp_path, name):
    values = np.random.default_rng(0).random((60, 2))
    settings = "".join(f"Setting {at}\t{at}\n" for at in range(37))
    np.savetxt(tmp_path / name, values, delimiter="\t", header=settings + "XYDATA", comments="")
    loaded = read_array(str(tmp_path / name))
    assert_array_equal(loaded.array, values)
    assert loaded.notes == ("skipped rows 1 to 38 as a title or header; row 38 is 'XYDATA'",)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("7", [[7]]),
        ('"a",1.5\n"b",2\n', [[1.5], [2]]),
        ('"a, left",1.5\nb,2\n', [[1.5], [2]]),
        ('"1",1,1\n"2",0.5,3\n', [[1, 1], [0.5, 3]]),
        ('"7","3","kind"\n1,2,"red"\n4,5,"blue"\n', [[1, 2], [4, 5]]),
        ('"1,5","2,5"\n3,4\n', [[1.5, 2.5], [3, 4]]),
        ("Rate\t100\n1.5\t2\t3\n4\t5\t6\n", [[1.5, 2, 3], [4, 5, 6]]),
        ("y\n1\n2.5\n", [[1], [2.5]]),
        ("1,5\n2,25\n", [[1, 5], [2, 25]]),
        ("y\n1,05\n-0,25\n3\n", [[1.05], [-0.25], [3]]),
        ("1,234;2,500\n", [[1.234, 2.5]]),
        ("12.000;1.234,5;2\n", [[12000, 1234.5, 2]]),
        ('"1,234.5",2\n"1,000",3\n', [[1234.5, 2], [1000, 3]]),
        ("0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]]),
        ("0,1,2\n0.5,4,5\n1,2,3\n", [[0, 1, 2], [0.5, 4, 5], [1, 2, 3]]),
        ("1,2,3\n4.5,5.5,6.5\n", [[1, 2, 3], [4.5, 5.5, 6.5]]),
        ("time,a\n3,1\n1,2\n2,4\n", [[3, 1], [1, 2], [2, 4]]),
        ("channel (a),channel (b)\n1,2\n3,4\n", [[1, 2], [3, 4]]),
        ("1e308,-1e308\n1,2\n", [[1e308, -1e308], [1, 2]]),
        ("NaN,-Inf\n1,2\n", [[np.nan, -np.inf], [1, 2]]),
        ("1,2\n1+2i,-3i\n4,5e-1-1e1i\n", [[1, 2], [1 + 2j, -3j], [4, 0.5 - 10j]]),
        (" (1+2j)  (3-4j)\n", [[1 + 2j, 3 - 4j]]),
        ("1.0 + 2.0i   3.0 - 4.0i\n", [[1 + 2j, 3 - 4j]]),
        ("1,5+2,5i;3\n1;0,5i\n", [[1.5 + 2.5j, 3], [1, 0.5j]]),
    ],
)
def test_spellings_of_numbers(read, text, values):
    assert_array_equal(read(text).array, values)


@pytest.mark.parametrize(
    "text",
    [
        "0,1,2\n1,7,4\n2,9,3\n",
        "1,2,3\n4.5,5.5,6.5\n",
        "700.5,701.0\n0.5,1.5\n0.2,0.1\n",
        "1.5,2,3,5,8,13,21,34\n3,41,5,9,2,6,5,3\n",
    ],
)
def test_a_first_row_that_may_be_a_header_is_kept_and_mentioned(read, text):
    loaded = read(text)
    assert_array_equal(loaded.array, np.loadtxt(text.splitlines(), delimiter=","))
    assert loaded.notes == ("kept row 1 as data; --phi-header yes skips it, no keeps it",)


@pytest.mark.parametrize("names", [range(3), range(1, 4), list("abc")])
@pytest.mark.parametrize("index", [False, True])
def test_a_data_frame_of_spectra(read, names, index):
    pandas = pytest.importorskip("pandas")
    values = np.random.default_rng(0).random((30, 3))
    bands = np.r_[np.linspace(0.4, 0.7, 15), np.linspace(0.68, 1.2, 15)]  # two that overlap
    frame = pandas.DataFrame(values, pandas.Index(bands, name="wavelength_um"), names)
    assert_array_equal(read(frame.to_csv(index=index)).array, values)


@pytest.mark.parametrize("columns", [1, 2, 5])
@pytest.mark.parametrize("unit", [1, 1 + 0.5j])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"index": False},
        {"index_label": "sensor"},
        {"sep": "\t"},
        {"sep": ";", "decimal": ","},
        {"sep": ";", "decimal": ",", "index": False},
        {"header": False, "index": False},
        {"float_format": "%.20f", "index": False},
    ],
)
def test_what_pandas_writes(read, columns, unit, options):
    pandas = pytest.importorskip("pandas")
    values = unit * np.random.default_rng(0).standard_normal((30, columns))
    assert_array_equal(read(pandas.DataFrame(values).to_csv(**options)).array, values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n\n4,,6\n", "row 3, column 2: the cell is empty"),
        (",2.5,3\n4,5,6\n", "row 1, column 1: the cell is empty"),
        ("1,2,\n4,5,6\n", "row 1, column 3: the cell is empty"),
        ("1\t\t3\n4\t5\t6\n", "row 1, column 2: the cell is empty"),
        ("a,b,c\n1,2,\n4,5,\n7,8,9\n", "row 2, column 3: the cell is empty"),
        ("a,b,c\n1,,2\n4,,5\n", "row 2, column 2: the cell is empty"),
        ("a,b,c\n1,2,#REF!\n4,5,#REF!\n", "row 2, column 3: '#REF!' is not a number"),
        ("a,b,c\n" + "1,2,\n" * 300 + "4,5,6\n", "row 302, column 3: found '6'"),
        ("1;01.05.2024\n2;03.07.2024\n3;04.07.2024\n4;45,2\n", "row 1, column 2"),
        ("a,b\n1,2\n-,-\n3,4\n", "row 3, column 1"),
        ("##XYDATA=(X++(Y..Y))\n400 1 2\n402 3 4\n", "is a packed JCAMP-DX"),
        ('1.5\n""\n2\n', "row 2, column 1: the cell is empty"),
        ("1,2\nSecond run\n3,4\n", "row 2, column 1: found 'Second run' among the rows"),
        ("1,2,3\n4,5\n", "row 2, column 3: the cell is missing"),
        ("1 2\n3 4 5\n6 7 8\n", "row 1, column 3: the cell is missing"),
        ("a 1\nb 2 3\nc 4 5\n", "row 1, column 3: the cell is missing"),
        ("a,1\nb,2,3\nc,4,5\n", "row 1, column 3: the cell is missing"),
        ("1,2\n3,4\n5,6\n7,8,9\n1,2\n", "row 4, column 3: found '9'"),
        ("1,2x,3\n4,5,6\n", "row 1, column 2: '2x' is not a number"),
        ("x,2,3\n4,5,6\n", "row 1, column 1: 'x' is not a number"),
        ("1.5x,2,3\n", "row 1, column 1"),
        ("O.5\n2\n3\n", "row 1, column 1"),
        ("1..5\n2\n3\n", "row 1, column 1"),
        ("NA,NA\n1,2\n", "row 1, column 1"),
        ("1,2\n#N/A,3\n4,5\n", "row 2, column 1"),
        ("1,2\na,b\n3,4\n", "row 2, column 1"),
        ("1,2\n1_0,3\n", "row 2, column 1"),
        ("1i,2\nj,3\n", "row 2, column 1"),
        ("1i,2\n(4),3\n", "row 2, column 1"),
        ("$1.5,2\n$2.5,3\n", "row 1, column 1"),
        ("1,2,3;\n4,5,6;\n", "row 1, column 3"),
        ("1,5;2\n1.234;3\n", "row 2, column 1: '1.234' does not match the decimal commas"),
        ("7\t1,234\n8\t2,500\n", "row 1, column 2: '1,234' may have a decimal comma or"),
        ("y\n1,5\n2,25\n", "'2,25' may be one number or two"),
        ("a,b\n", "has no numbers"),
        ("\n\n", "has no numbers"),
        ("about 0.13\t2\t3\n0.5\t1.5\t2.5\n", "row 1, column 1: 'about 0.13' is not a number"),
        ("about 0.13 2.5\n0.5 1.5\n0.7 3.5\n", "row 1, column"),
        ("about 0.13\n0.5\n0.7\n", "row 1, column"),
        ("a,b,c\n1,red,3\n4,blue,6\n", "row 2, column 2: 'red' is not a number; --phi-columns"),
        ("# name: A\n# type: sparse matrix\n# nnz: 1\n# rows: 2\n1 1 5\n", "is in Octave's text"),
        ("# name: A\n# type: matrix\n# ndims: 3\n 1 1 2\n 5\n 6\n", "is in Octave's text"),
        (2 * "# name: A\n# type: matrix\n# rows: 1\n 1 2\n", "is in Octave's text"),
        ("PK\3\4\0\0\0\0", "is not a text table"),
    ],
)
def test_errors_name_the_cell(read, text, message):
    with pytest.raises(FileError) as caught:
        read(text)
    assert f"table.csv: {message}" in str(caught.value)


def test_rows_far_down_are_checked_and_can_be_spelled_otherwise(read):
    rows = 40_000  # more than one block
    assert read("1,2.5\n" * rows + "3,4i\n").array[[0, -1]].tolist() == [[1, 2.5], [3, 4j]]
    assert read("1;25\n" * rows + "3;4,5\n").array[[0, -1]].tolist() == [[1, 25], [3, 4.5]]
    for last, message in {"a,3,4x": "column 3: '4x'", "a,3,4,5": "column 4: found '5'"}.items():
        with pytest.raises(FileError, match=f"row {rows + 1}, {message}"):
            read("a,1,2.5\n" * rows + last)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ('"V1"\t"V2"\n"1"\t0.5\t1.5\n"2"\t2.5\t3.5\n', "V1 V2"),
        ('"V1","V2"\n"17",0.5,1.5\n"4",2.5,3.5\n', "V1 V2"),
        ("V1\tV2\n17\t0.5\t1.5\n4\t2.5\t3.5\n", "V1 V2"),
        ("V1 V2\np 0.5 1.5\nq 2.5 3.5\n", "V1 V2"),
        ('"450"\t"453"\n"1"\t0.5\t1.5\n"2"\t2.5\t3.5\n', "450 453"),
        ("Index,Brix,pH\n0,0.5,1.5\n0,2.5,3.5\n", "Brix pH"),
        (";450;453\n100;0.5;1.5\n101;2.5;3.5\n", "450 453"),
        ("Index,700.5,701.0\n1,0.5,1.5\n1,2.5,3.5\n", "700.5 701.0"),
        (",Brix,868\n0,0.5,1.5\n1,2.5,3.5\n", "Brix 868"),
        ("nm,400,500\np,0.5,1.5\nq,2.5,3.5\n", "400 500"),
    ],
)
def test_a_header_and_an_index(read, text, names):
    loaded = read(text)
    assert loaded.array.tolist() == [[0.5, 1.5], [2.5, 3.5]]
    assert loaded.names == tuple(names.split())
    assert [note.split(" as ")[0] for note in loaded.notes] == [
        "skipped row 1",
        "skipped column 1",
    ]


def test_what_the_file_leaves_open_can_be_stated(read):
    spectra = "1100,1102,1104\n0.5,1.5,2.25\n0.75,0.25,1.5\n"
    assert "--y-header yes" in read(spectra, flag="--y").notes[0]
    assert read(spectra, header=True).names == ("1100", "1102", "1104")
    assert read(spectra, header=False).array[0].tolist() == [1100, 1102, 1104]
    assert read("A title\n" + spectra, header=True).array.shape == (2, 3)
    assert read(spectra, header=2).array.tolist() == [[0.75, 0.25, 1.5]]

    short = read("V1,V2\n0.3,1,2\n0.1,3,5\n0.7,1,1\n", header=True, index=True)
    assert (short.names, short.array.shape) == (("V1", "V2"), (3, 2))
    assert read("a,b,c\nm,s,kg\n1,2,3\n", columns="b").array.tolist() == [[2]]

    counted = "".join(f"{row},0.{7 * row % 10}5\n" for row in range(10))
    assert [read(counted, index=index).array.shape for index in (True, False)] == [(10, 1), (10, 2)]


@pytest.mark.parametrize("rows", [1, 2, 12])
@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("remark", ["", "redone"])
@pytest.mark.parametrize("names", [range(400, 480, 10), "abcdefgh"])
def test_dates_and_sparse_remarks_beside_any_header(read, rows, missing, remark, names):
    pandas = pytest.importorskip("pandas")
    values = np.random.default_rng(0).random((rows, 8))
    frame = pandas.DataFrame(values, pandas.RangeIndex(7, 7 + rows, name="id"), list(names))
    frame = frame.assign(date="2024-01-31", notes=[remark] + [""] * (rows - 1))
    assert_array_equal(read(frame.to_csv(), missing=missing).array, values)


def test_an_axis_in_the_last_column_is_kept_with_a_warning(read):
    text = "a,b,wavelength\n0.5,2,400\n0.1,7,410\n0.3,1,420\n"
    assert read(text).notes[-1] == "kept column 3, 'wavelength', as data; --phi-columns :2 skips it"
    assert read(text, columns=":2").names == ("a", "b")


def test_a_guess_can_be_overruled(read):
    text = "time,dose,smoker\n1,0.5,True\n2,0.25,FALSE\n"
    assert read(text).array.tolist() == [[0.5, 1], [0.25, 0]]
    assert "--phi-index no keeps it" in read(text).notes[1]
    kept = read(text, header=True, index=False)
    assert kept.array.tolist() == [[1, 0.5, 1], [2, 0.25, 0]]
    assert kept.notes == ("read TRUE and FALSE as 1 and 0, first in column 3",)
    assert read("0,1,2\n0.50,1.50,2.50\n", header=False).array.shape == (2, 3)


MIXED = "id,fat,site,size,10-20,900,902\n7,1.5,Oslo,big,2,3,4\n9,5.5,,small,6,7,8\n"


@pytest.mark.parametrize(
    ("columns", "first_row"),
    [
        ("fat", [1.5]),
        ("902, fat", [4, 1.5]),
        ("id:fat", [7, 1.5]),
        ("10-20", [2]),
        ("10-20:", [2, 3, 4]),
        ("900-902", [3, 4]),
        (":fat", [1.5]),
        ("2,5:6", [1.5, 2, 3]),
    ],
)
def test_columns_by_name_or_range(read, columns, first_row):
    array = read(MIXED, columns=columns).array
    assert (len(array), array[0].tolist()) == (2, first_row)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("Fat", "'Fat' is no column or range; .* 1 to 7 and named 'id, fat, site, ..., 902'"),
        ("0", "numbered 1 to 7"),
        ("2:8", "no column or range"),
        ("fat,", "no column or range"),
        ("902:900", "runs backwards"),
        ("fat,2", "column 2 more than once"),
        ("site", "row 2, column 3: 'Oslo' is not a number"),
    ],
)
def test_columns_that_cannot_be_taken(read, columns, message):
    with pytest.raises(FileError, match=message):
        read(MIXED, columns=columns)


@pytest.mark.parametrize("style", ["%.18e", "%.17g", "%g"])
def test_ordinary_matrices_are_never_questioned(tmp_path, style):
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 16)
    matrices = [
        np.cos(np.pi * np.outer(np.arange(16) + 0.5, grid)),
        np.exp(-np.outer(grid, np.geomspace(0.1, 50, 16))),
        np.exp(-((grid[:, None] - grid) ** 2) / 0.02),
        np.vander(grid, 9),
        np.eye(9),
        *(rng.integers(0, 3, rng.integers(2, 9, 2)) for _ in range(15)),
        *(rng.standard_normal(rng.integers(1, 9, 2)) for _ in range(15)),
    ]
    for matrix in [*matrices, *map(np.transpose, matrices)]:
        np.savetxt(path := tmp_path / "a.dat", matrix, style)
        assert_array_equal(read_array(str(path)).array, np.loadtxt(path, ndmin=2))


def test_a_gzipped_table_and_its_limits(tmp_path, monkeypatch):
    path = tmp_path / "a.csv.gz"
    path.write_bytes(gzip.compress(("a,b,c\n" + CLEAN).encode("utf-16")))
    assert_array_equal(read_array(str(path)).array, VALUES)
    path.write_bytes(path.read_bytes()[:-12])
    with pytest.raises(FileError, match="truncated or corrupt"):
        read_array(str(path))

    path.write_bytes(gzip.compress(b"0,0\n" * 2**20))
    monkeypatch.setattr(memory, "free_memory", lambda: 2**23)
    with pytest.raises(FileError, match=r"needs 15.5 MiB of memory, but only 8.0 MiB is free"):
        read_array(str(path))
    monkeypatch.setattr(compressed, "EXPANDED_LIMIT_BYTES", 2**21)
    with pytest.raises(FileError, match="the limit for a compressed text file"):
        read_array(str(path))


def test_a_large_table_takes_under_twice_its_array(tmp_path):
    (tmp_path / "a.csv").write_text(("p," + ",".join(["0.25"] * 100) + "\n") * 8000)
    tracemalloc.start()
    try:
        array = read_array(str(tmp_path / "a.csv")).array
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert array.shape == (8000, 100)
    assert peak < 2 * array.nbytes
