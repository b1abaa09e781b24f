"""Open a text file or a workbook, and find the table that has the columns asked for."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from jenkf.data import excel, layout, text
from jenkf.data.cells import MAX_BYTES, MAX_CELLS, Row, TableError, check_size


class Table(NamedTuple):
    """A header among all the rows of a file. A workbook has no separator."""

    header: Row
    rows: Iterable[Row]
    separator: str | None = None
    guessed_encoding: str | None = None


def open_table(path: Path, names: list[str], encoding: str | None, sheet: str | None) -> Table:
    """Find the header with these names, of which the first is the time's."""
    with path.expanduser().open("rb") as file:
        check_size(os.fstat(file.fileno()).st_size, MAX_BYTES, "bytes")
        raw = file.read(MAX_BYTES + 1)  # A pipe reports no size.
    check_size(len(raw), MAX_BYTES, "bytes")
    if raw.startswith(b"PK\x03\x04"):
        return _open_workbook(raw, names, sheet)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise TableError("it is an xls or password-protected workbook. Save it as xlsx or CSV.")
    if sheet is not None:
        raise TableError("it is a text file, which has no sheets. Leave out `sheet`.")
    return _open_text(raw, names, encoding)


def _open_workbook(raw: bytes, names: list[str], sheet: str | None) -> Table:
    sheets = excel.read_sheets(raw, sheet)
    found = layout.choose({key: layout.find_header(rows, names) for key, rows in sheets.items()})
    if not found:
        raise layout.no_header(sheets.values(), names)
    if len(found) > 1:
        raise TableError(f"the sheets {list(found)} all have these columns. Give one as `sheet`.")
    title, header = found.popitem()
    return Table(header, sheets[title])


def _open_text(raw: bytes, names: list[str], encoding: str | None) -> Table:
    content, guess = text.decode(raw, encoding, names)
    headers, readable, faults = {}, [], []
    for separator in [mark for mark in text.SEPARATORS if mark in content] or [","]:
        try:
            headers[separator] = layout.find_header(text.split(content, separator), names)
            readable.append(text.split(content, separator))
        except TableError as fault:  # It may be only this separator that does not fit.
            faults.append(fault)
    for separator, header in layout.choose(headers).items():
        check_size(text.count_cells(content, separator), MAX_CELLS, "cells")
        if separator == " " and not header.cells[0]:
            header = Row(header.line, header.cells[1:])  # The '#' before it was a cell.
        return Table(header, text.split(content, separator), separator, guess)
    error = faults[0] if faults else layout.no_header(readable, names)
    if guess:
        raise TableError(f"{error} It was read as {guess}; if that is wrong, give `encoding`.")
    raise error
