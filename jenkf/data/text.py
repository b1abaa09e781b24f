"""Decode a text file and split it into rows."""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence

from jenkf.data.cells import MAX_COLUMNS, Row, TableError, check_size
from jenkf.data.names import fold

SEPARATORS = ("\t", ";", ",", "|", " ")
# UTF-32 goes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 932, 936, 949, 950)]
_SAMPLE_BYTES = 65_536


def decode(raw: bytes, encoding: str | None, names: Sequence[str]) -> tuple[str, str | None]:
    """Decode a file in which `names` should occur.

    Returns:
        The text with Unix line ends, and the code page if one had to be guessed.
    """
    marked = next((codec for mark, codec in _MARKS.items() if raw.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(raw[:_SAMPLE_BYTES])
    guess = None
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"`encoding` must be one such as 'cp1252', not {encoding!r}.") from None
    except UnicodeDecodeError as error:
        if encoding:
            line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
            raise TableError(
                f"line {line} is not valid {encoding}. Check `encoding`, or save it again as UTF-8."
            ) from None
        guess = _code_page(raw[:_SAMPLE_BYTES], names)
        text = raw.decode(guess, "replace")
    if "\0" in text:
        raise TableError("it is binary or damaged. Unpack it, or save it as CSV or xlsx.")
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n"), guess


def _unmarked_utf16(sample: bytes) -> str | None:
    for codec, high_bytes in (("utf-16-le", sample[1::2]), ("utf-16-be", sample[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return codec
    return None


def _code_page(sample: bytes, names: Sequence[str]) -> str:
    """Pick the code page that spells the names asked for. Digits are the same in all."""
    for page in _CODE_PAGES:
        text = fold(sample.decode(page, "replace"))
        if all(fold(name) in text for name in names):
            return page
    return _CODE_PAGES[0]


def split(text: str, separator: str) -> Iterator[Row]:
    """Give the rows that are not blank. A space as separator stands for any run of whitespace."""
    lines: Iterator[str] = (match[0] for match in re.finditer(r".*\n|.+", text))
    if separator == " ":
        lines = (" ".join(line.split()) + "\n" for line in lines)
    # pandas.read_csv pads short rows and forgets line numbers, and the checks need both.
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            check_size(len(cells), MAX_COLUMNS, "columns")
            if reader.line_num > line or "\n" in "".join(cells[-1:]):
                _check_quotes(line, cells, separator)
            cells = [cell.strip() for cell in cells]
            if any(cells) and not cells[0].startswith("```"):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise TableError(f"line {line}: {error}. Look for a quote that is not closed.") from None


def count_cells(text: str, separator: str) -> int:
    """Estimate the number of cells, far more quickly than `split` would give them."""
    if separator != " ":
        return text.count(separator) + text.count("\n")
    step = 1 << 20
    return sum(len(text[start : start + step].split()) for start in range(0, len(text), step))


def _check_quotes(line: int, cells: list[str], separator: str) -> None:
    """Refuse a quoted cell that has swallowed the rows below it."""
    mark = re.escape(separator)
    row_like = re.compile(rf"\n(?:[^\n]*{mark})? *[-+]?\.?\d[^\n{mark}]*{mark}")
    for position, cell in enumerate(cells):
        if row_like.search(cell):
            raise TableError(
                f"line {line}, column {position + 1}: a quote opens here and takes in the rows "
                "below. Close or remove it."
            )
