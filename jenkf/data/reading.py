"""`read_table`: from a file as people save it to `Observations`."""

import os
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jenkf.data import dates, excel, layout, text
from jenkf.data.cells import MAX_BYTES, MAX_CELLS, Column, Row, TableError, check_size
from jenkf.data.names import fold
from jenkf.data.numerals import MISSING, find_decimal, parse_numbers
from jenkf.data.observations import Observations


class _Table(NamedTuple):
    header: Row
    rows: Iterable[Row]
    separator: str | None = None
    guessed_encoding: str | None = None


def read_table(
    path: str | os.PathLike[str],
    *,
    time: str | Sequence[str],
    values: str | Sequence[str] | None = None,
    sd: str | Sequence[str] | None = None,
    origin: Any = None,
    missing: str | float | Sequence[str | float] = (),
    decimal: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Observations:
    """Read observations from a CSV, TSV, whitespace-separated or xlsx file.

    The encoding, separator, header line, decimal mark and form of dates are detected. Where the
    file leaves one of them open, the error names the option to give. Column names match whatever
    their case and stray spaces.

    Args:
        path: A local file of up to 100 MB and 5 million cells.
        time: The column of numbers or dates, or a list of columns of covariates.
        values: A column, which gives (rows,), or a list, which gives (rows, channels).
            By default every column that is not in `time` or `sd`.
        sd: The column of standard deviations for all channels, or one column for each.
        origin: The date of time zero; by default the earliest date.
        missing: Further cells that mean a missing value, such as -999.
        decimal: The decimal mark, "." or ",". The other may then separate thousands.
        dayfirst: Whether 01/02/2024 is the first of February.
        date_format: A `strptime` format, "excel" for a spreadsheet's day numbers, or "number"
            for times that only look like dates.
        encoding: The encoding of a text file without a byte-order mark.
        sheet: The name of a workbook's sheet.

    Raises:
        ValueError: If the file is ambiguous or unreadable, with the line, column and cause.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f'`decimal` must be "." or ",", not {decimal!r}.')
    time_names = _as_names(time, "time")
    value_names = [] if values is None else _as_names(values, "values")
    sd_names = [] if sd is None else _as_names(sd, "sd")
    marks = [str(mark).strip().lower() for mark in np.array(missing, dtype=object).flat]
    try:
        table = _open(Path(path), [*time_names, *value_names, *sd_names], encoding, sheet)
        if values is None:
            value_names = _other_names(table, [*time_names, *sd_names])
            sd_names = _pair_by_name(value_names, sd_names)
        if len(sd_names) not in (0, 1, len(value_names)):
            raise ValueError(
                f"`sd` names {len(sd_names)} columns for the channels {value_names}. "
                "Give one for all, or one for each."
            )
        groups = [time_names, value_names, sd_names]
        time_columns, value_columns, sd_columns = _columns(table, groups, values is None)
        dated = _is_dated(time_columns, date_format)
        if decimal is None:
            numeric = [*([] if dated else time_columns), *value_columns, *sd_columns]
            # Semicolons come from the countries where 1.234 is a thousand and more.
            decimal = find_decimal(numeric, None if table.separator == ";" else ".")
        if dated:
            times = dates.parse_dates(time_columns[0], dayfirst, date_format)[:, None]
        else:
            mend = "Correct it, start the line with '# ' to skip it, or give `date_format`."
            times = _numbers(time_columns, decimal, mend)
            times = dates.from_serial(times) if date_format == "excel" else times
        mend = "Correct it, or list it in `missing`."
        if values is None:
            mend += " To leave the column out, list those to read in `values`."
        numbers = _numbers(value_columns, decimal, mend, marks)
        errors = _read_sd(sd_columns, decimal, marks, numbers) if sd_columns else None
    except TableError as error:
        raise ValueError(f"Cannot read {path}: {error}") from None
    return Observations(
        times[:, 0] if isinstance(time, str) else times,
        numbers[:, 0] if isinstance(values, str) else numbers,
        sd=errors,
        names=value_names,
        origin=origin,
    )


def _as_names(names: Any, argument: str) -> list[str]:
    listed = list(names) if np.iterable(names) and not isinstance(names, str) else [names]
    if not listed or not all(isinstance(name, str) for name in listed):
        raise TypeError(f"`{argument}` must be a column name or a list of them, not {names!r}.")
    return [name.strip() for name in listed]


def _open(path: Path, names: list[str], encoding: str | None, sheet: str | None) -> _Table:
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


def _open_workbook(raw: bytes, names: list[str], sheet: str | None) -> _Table:
    sheets = excel.read_sheets(raw, sheet)
    found = layout.choose({key: layout.find_header(rows, names) for key, rows in sheets.items()})
    if not found:
        raise layout.no_header(sheets.values(), names)
    if len(found) > 1:
        raise TableError(f"the sheets {list(found)} all have these columns. Give one as `sheet`.")
    title, header = found.popitem()
    return _Table(header, sheets[title])


def _open_text(raw: bytes, names: list[str], encoding: str | None) -> _Table:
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
        return _Table(header, text.split(content, separator), separator, guess)
    error = faults[0] if faults else layout.no_header(readable, names)
    if guess:
        raise TableError(f"{error} It was read as {guess}; if that is wrong, give `encoding`.")
    raise error


def _other_names(table: _Table, names: list[str]) -> list[str]:
    taken = layout.locate(table.header, names)
    others = [label for i, label in enumerate(table.header.cells) if label and i not in taken]
    if not others:
        raise TableError(f"line {table.header.line} names no column of values beside {names}.")
    unsure = [name for name in others if not name.isascii()]
    if table.guessed_encoding and unsure:
        warnings.warn(
            f"The file is not UTF-8, and its column names {unsure} were read as "
            f"{table.guessed_encoding}. Give `encoding` to confirm or correct that.",
            stacklevel=3,
        )
    return others


def _pair_by_name(channels: list[str], sd_names: list[str]) -> list[str]:
    """Put 'x_sd' with 'x' where all names pair off so, since the file sets the channels' order."""
    paired, folded = [], {name: fold(name) for name in sd_names}
    for channel in channels if len(sd_names) > 1 else []:
        word = re.compile(rf"(?<![^\W_]){re.escape(fold(channel))}(?![^\W_])")
        matches = [name for name in sd_names if word.search(folded[name])]
        if len(matches) != 1:
            return sd_names
        paired += matches
    return paired if sorted(paired) == sorted(sd_names) else sd_names


def _columns(table: _Table, groups: list[list[str]], whole: bool) -> list[list[Column]]:
    """Cut out the columns of times, values and sds, given their names in that order."""
    positions = [layout.locate(table.header, names) for names in groups]
    used = [position for group in positions for position in group]
    rows = layout.data_rows(table.rows, table.header, used)
    if table.separator is not None:
        layout.check_alignment(rows, table.header, used, table.separator)
    if whole:
        layout.check_unnamed(rows, table.header)
    rows = [row for row in rows if any(row.cell(i).lower() not in MISSING for i in used)]
    lines = [row.line for row in rows]

    def column(position: int) -> Column:
        cells = (row.cell(position) for row in rows)
        kept = [None if cell.lower() in MISSING else cell for cell in cells]
        return Column(table.header.cells[position], lines, kept)

    return [[column(position) for position in group] for group in positions]


def _is_dated(columns: list[Column], date_format: str | None) -> bool:
    """Check that every row has a time, and tell whether the times are written as dates."""
    for column in columns:
        if None in column.cells:
            raise column.error(
                column.cells.index(None),
                "is missing, but every row needs a time. "
                "Fill it in, or start the line with '# ' to skip it.",
            )
    if date_format in ("number", "excel"):
        return False
    dated = [column for column in columns if date_format or dates.holds_dates(column)]
    if dated and len(columns) > 1:
        raise TableError(
            f"column {dated[0].name!r} is read as dates, which cannot stand beside other "
            "covariates. Give it alone as `time`, or convert it to numbers."
        )
    return bool(dated)


def _numbers(
    columns: list[Column], decimal: str, mend: str, marks: Sequence[str] = ()
) -> np.ndarray:
    return np.stack([parse_numbers(column, decimal, mend, marks) for column in columns], axis=1)


def _read_sd(
    columns: list[Column], decimal: str, marks: list[str], values: np.ndarray
) -> np.ndarray:
    sd = _numbers(columns, decimal, "Correct it, or list it in `missing`.", marks)
    for bad, cause in (
        (sd <= 0, "is not a positive sd. Correct it, or leave it and its value empty."),
        (np.isnan(sd) & ~np.isnan(values), "is missing. Give the sd, or empty its value too."),
    ):
        if bad.any():
            row, channel = np.argwhere(bad)[0]
            raise columns[channel % len(columns)].error(row, cause)
    return sd
