"""Excel workbooks: sheets are picked as variables are, and read as tables are."""

import datetime
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmv_gpu as mmv
from mmv_gpu._cli import main
from mmv_gpu._cli.files import FileError, read_array

VALUES = [[1.5, -2, 3], [4, 0.25, 6e-30]]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save("book.xlsx")


@pytest.mark.parametrize(
    "rows",
    [
        VALUES,
        [["Run 7, left"], [], [None, "a", "b\nc", "% d"], *([None, *row] for row in VALUES)],
        [["400", "410", "420"], *VALUES],
        [VALUES[0], ["# lamp changed"], VALUES[1]],
        [["1.5", -2, 3], [4, "0.25", 6e-30]],
        [[*row, datetime.datetime(2024, 1, 31, 12)] for row in VALUES],
        [['oak, "red"', *row] for row in VALUES],
        [["a", "b", "c", "notes"], ["-", "-", "-"], *VALUES],
    ],
)
def test_untidy_sheets(rows):
    save(data=rows)
    assert_array_equal(read_array("book.xlsx").array, VALUES)


def test_the_only_sheet_with_numbers_needs_no_name():
    save(about=[["Measured on Monday"]], data=VALUES, spare=[])
    loaded = read_array("book.xlsx")
    assert_array_equal(loaded.array, VALUES)
    assert loaded.notes == ("read data (2x3) and skipped about (no numbers), spare (no numbers)",)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("book.xlsx", r"holds several arrays: Phi \(2x3\), Y \(2x2\); pick one"),
        ("book.xlsx:X", "has no sheet 'X'; it holds Phi"),
        ("book.xlsx:Y", "sheet 'Y': row 4, column 2: '#DIV/0!' is not a number"),
    ],
)
def test_errors_name_the_sheet(spec, message):
    save(Phi=VALUES, Y=[[], [], [1, 2], [3, "#DIV/0!"]])
    with pytest.raises(FileError, match=f"book.xlsx: {message}"):
        read_array(spec)


def test_a_file_that_is_no_workbook_and_a_missing_library(monkeypatch):
    Path("book.xlsx").write_text("1,2\n")
    with pytest.raises(FileError, match=r"is not an \.xlsx workbook"):
        read_array("book.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(FileError, match=r'pip install "\.\[xlsx\]"'):
        read_array("book.xlsx")


def test_a_solve_from_the_sheets_that_pandas_writes(capsys):
    phi, y, truth = mmv.make_problem(12, 10, 2, 3)
    bands = np.arange(400, 500, 10)
    names = [f"mineral {at}" for at in range(12)]
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame(phi.T, names, bands).to_excel(book, sheet_name="My library")
        pd.DataFrame(y, bands)[::-1].to_excel(book, sheet_name="Y")
    line = ["solve", "book.xlsx:My library", "book.xlsx:Y", "--phi-transpose", "-o", "s.npy"]
    assert main(line) == 0
    assert_allclose(np.load("s.npy"), truth, atol=1e-9)
    assert ", ".join(np.array(names)[truth.any(axis=1)]) in capsys.readouterr().out
