"""Read the sheets of an xlsx workbook as rows of text."""

import datetime
import io
import re
import warnings
import zipfile
from typing import Any

from jenkf.data.cells import MAX_BYTES, MAX_CELLS, Row, StoredNumber, TableError, check_size

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")
_PADDED = re.compile(r"00+")


def read_sheets(raw: bytes, sheet: str | None) -> dict[str, list[Row]]:
    """Give the rows that are not blank, of the named sheet or of all."""
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError(
            "Reading xlsx files needs openpyxl: run `pip install openpyxl`, or "
            '`pip install ".[excel]"` in a clone of jenkf.'
        ) from error
    try:
        has_formulas = _inspect_archive(raw)
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it would lose on saving.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            formulas = openpyxl.load_workbook(io.BytesIO(raw), True) if has_formulas else None
            return _read_book(book, formulas, sheet)
    except TableError:
        raise
    except Exception as error:  # A damaged workbook can raise nearly anything in openpyxl.
        raise TableError(
            f"it is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from error


def _inspect_archive(raw: bytes) -> bool:
    """Refuse an archive that unpacks past the limit, and tell whether it may hold formulas."""
    size, has_formulas = 0, False
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        for member in archive.infolist():
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile("unusual compression")
            # The declared size may be false, so count what really comes out.
            member.file_size = 2 * MAX_BYTES
            with archive.open(member) as stream:
                tail = b""
                while chunk := stream.read(1 << 20):
                    size += len(chunk)
                    check_size(size, MAX_BYTES, "bytes when unpacked")
                    chunk, tail = tail + chunk, chunk[-32:]
                    if b"<!ENTITY" in chunk and member.filename.endswith(".xml"):
                        raise zipfile.BadZipFile("it declares XML entities")
                    has_formulas = has_formulas or _FORMULA.search(chunk) is not None
    return has_formulas


def _read_book(book: Any, formulas: Any, sheet: str | None) -> dict[str, list[Row]]:
    titles = [worksheet.title for worksheet in book.worksheets]
    if sheet is not None and sheet not in titles:
        raise TableError(f"it has no sheet {sheet!r}. Give one of {titles} as `sheet`.")
    sheets: dict[str, list[Row]] = {}
    num_cells = 0
    for title in titles if sheet is None else [sheet]:
        sheets[title] = []
        sources = None if formulas is None else _rows(formulas[title])
        for line, cells in enumerate(_rows(book[title]), start=1):
            num_cells += len(cells) or 1
            check_size(num_cells, MAX_CELLS, "cells")
            pairs = zip(cells, cells if sources is None else next(sources), strict=True)
            texts = [_as_text(cell, source) for cell, source in pairs]
            if any(texts):
                sheets[title].append(Row(line, texts))
    return sheets


def _rows(worksheet: Any) -> Any:
    # Some programs declare a wrong extent, and openpyxl would drop the cells outside it.
    worksheet.reset_dimensions()
    return iter(worksheet.iter_rows())


def _as_text(cell: Any, source: Any) -> str:
    value = cell.value
    if value is None:
        uncomputed = source.data_type == "f" and cell.data_type == "n"
        return "=formula without a saved result" if uncomputed else ""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if type(value) is int and _PADDED.fullmatch(cell.number_format or ""):
        return StoredNumber(str(value).zfill(len(cell.number_format)))  # As 7 is shown as 007.
    return StoredNumber(value) if type(value) in (int, float) else str(value).strip()
