"""Read one sheet of an Excel workbook, by the rules for a text table."""

import tempfile
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from mmv_gpu._cli.files.errors import FileError
from mmv_gpu._cli.files.loaded import Loaded
from mmv_gpu._cli.files.memory import require_memory
from mmv_gpu._cli.files.selection import Selection
from mmv_gpu._cli.files.table import read_table
from mmv_gpu._cli.files.table_cells import is_number
from mmv_gpu._cli.files.variables import Variable, choose_variable

Sheet = list[list[str]]
"""Rows of cells, each spelled as in a text table."""


def read_xlsx(path: Path, name: str | None, selection: Selection) -> Loaded:
    """The named sheet, or else the only one with numbers."""
    sheets = _read_sheets(path, name)
    variables = [_describe(title, sheet) for title, sheet in sheets.items()]
    chosen, notes = choose_variable(variables, name, noun="sheet")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "sheet.tsv")
        _write_table(sheets.pop(chosen.name), copy)
        try:
            table = read_table(copy, selection, delimiter="\t")
        except FileError as error:
            raise FileError(f"sheet {chosen.name!r}: {error}") from None
    return replace(table, path=Path(f"{path}:{chosen.name}"), notes=(*notes, *table.notes))


def _read_sheets(path: Path, name: str | None) -> dict[str, Sheet]:
    """The sheet called `name`, or all of them if there is no such sheet."""
    try:
        import openpyxl
    except ImportError:
        raise FileError(
            'is an Excel workbook; in a clone of mmv-gpu, run: pip install ".[xlsx]"'
        ) from None
    if not zipfile.is_zipfile(path):
        raise FileError("is not an .xlsx workbook; it may be damaged, encrypted or another format")
    with zipfile.ZipFile(path) as archive:
        # A cell takes about twice as much as a Python string as it does in XML.
        require_memory(2 * sum(part.file_size for part in archive.infolist()), "the workbook")
    # The warnings are of styles and extensions that would be lost on saving.
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        named = [sheet for sheet in book.worksheets if sheet.title == name]
        return {sheet.title: _read_cells(sheet) for sheet in named or book.worksheets}


def _read_cells(worksheet: Any) -> Sheet:
    worksheet.reset_dimensions()  # some programs record a wrong size
    rows = []
    for values in worksheet.iter_rows(values_only=True):
        cells = [_spelled(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        rows.append(cells)
    while rows and not rows[-1]:
        rows.pop()
    return rows


def _spelled(value: object) -> str:
    """Text is quoted, which tells a header of wavelengths typed as text from the data below."""
    if not isinstance(value, str):
        return "" if value is None else str(value)
    text = " ".join(value.split()).replace('"', '""')
    return f'"{text}"' if text else ""


def _describe(title: str, sheet: Sheet) -> Variable:
    numbers = [sum(is_number(cell.strip('"')) for cell in row) for row in sheet]
    shape = (sum(map(bool, numbers)), max(numbers, default=0))
    return Variable(title, shape, "no numbers", numeric=any(numbers))


def _write_table(sheet: Sheet, path: Path) -> None:
    """One line for each row, so that messages count rows as the spreadsheet does."""
    width = max(map(len, sheet))
    with path.open("w", encoding="utf-8") as file:
        for cells in sheet:
            is_comment = len(cells) == 1 and cells[0].startswith(('"# ', '"% '))
            padded = cells + [""] * (width - len(cells))
            print("#" if is_comment else "\t".join(padded), file=file)
