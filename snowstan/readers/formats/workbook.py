"""Excel workbooks, as tab-separated text, so that one reader finds the table in either."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from snowstan.base.errors import InputError
from snowstan.readers.formats.decoding import MOST_BYTES, MOST_COLUMNS, refuse_size

_XLSX, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(content: bytes) -> bool:
    """Whether a file starts as a workbook does."""
    return content.startswith((_XLSX, _XLS))


def read_sheets(content: bytes, name: str) -> dict[str, str]:
    """Each sheet's text, by its name."""
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it would lose on saving.
            warnings.simplefilter("ignore")
            sheets = _xls(content) if content.startswith(_XLS) else _xlsx(content, name)
            return {title: _as_text(rows, name) for title, rows in sheets}
    except (InputError, ImportError):
        raise
    except Exception as error:  # the two libraries raise a dozen kinds for a damaged file
        raise InputError(
            f"{name} cannot be read as a workbook ({error}). It may be damaged or have a "
            "password. Save it again as .xlsx or CSV."
        ) from error


def _as_text(rows: Iterable[Sequence[object]], name: str) -> str:
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in rows:
        cells = list(row)
        while cells and cells[-1] in (None, ""):
            cells.pop()
        refuse_size(name, len(cells), MOST_COLUMNS, "columns")
        writer.writerow(
            int(cell) if isinstance(cell, float) and cell.is_integer() else cell for cell in cells
        )
    return text.getvalue().replace("\r", "")


def _xls(content: bytes) -> Iterator[tuple[str, list[list[object]]]]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())

    def value(cell: Any) -> object:
        # xlrd gives errors, dates and truth values as bare numbers.
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    for sheet in book.sheets():
        yield sheet.name, [[value(cell) for cell in row] for row in sheet.get_rows()]


def _xlsx(content: bytes, name: str) -> Iterator[tuple[str, list[list[object]]]]:
    import openpyxl
    from openpyxl.cell.read_only import EMPTY_CELL

    members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    if not any(member.filename.startswith("xl/") for member in members):
        raise InputError(
            f"{name} is a zip archive or an OpenDocument file, not an Excel workbook. Unpack it "
            "and name the table inside, or save it as .xlsx or CSV."
        )
    refuse_size(name, sum(member.file_size for member in members), MOST_BYTES, "bytes unpacked")
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    formulas = None
    for sheet in book.worksheets:
        # Some writers record a wrong extent, which would cut the table short.
        sheet.reset_dimensions()
        rows, unsaved = [], []
        for i, row in enumerate(sheet.iter_rows()):
            rows.append([cell.value for cell in row])
            # A formula that gave empty text has the type of text, and is a true blank.
            unsaved += [
                (i, j)
                for j, cell in enumerate(row)
                if cell.value is None and cell.data_type == "n" and cell is not EMPTY_CELL
            ]
        if unsaved:
            # A formula that was never calculated has no value. Its text is then a name such as
            # =1+1, or gets refused as a number; a blank would be taken for a missing value.
            formulas = formulas or openpyxl.load_workbook(io.BytesIO(content), read_only=True)
            formulas[sheet.title].reset_dimensions()
            typed = list(formulas[sheet.title].iter_rows(values_only=True))
            for i, j in unsaved:
                rows[i][j] = typed[i][j]
        yield sheet.title, rows
