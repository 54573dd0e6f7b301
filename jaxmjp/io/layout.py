"""Which rows of a grid are titles, comments, the header and the data."""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from .._core.cells import MISSING, is_value, is_word
from .._core.errors import InputError
from .grid import MAX_CELLS, WHITESPACE, CellGrid, Row, body_start

_SAMPLE_ROWS = 500  # enough to get past any preamble, and to see the width of the data
_SPREADSHEET_ERRORS = ("#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!")
_UNIT = re.compile(
    r"[(\[].*[)\]]|%|°[cf]|[dmy]+([-/.][dmy]+)+|(in )?"
    r"(s|sec|second|min|minute|h|hr|hour|d|day|wk|week|month|yr|year|date|unit"
    r"|n|no\.|number|count|case|people|person|individual|animal|cell|molecule|copies)s?((/| per | of ).+)?",
    re.IGNORECASE,
)
_SUMMARY = re.compile(r"((grand|sub)[- ]?)?(totals?|sum|mean|average|overall|all)\b.*", re.IGNORECASE)


class Layout(NamedTuple):
    """What is known beforehand. A matrix has `matrix_width` columns of values, beside one of labels."""

    names: Sequence[str] | None = None
    header_row: int | None = None
    row_names: bool | None = None
    comment: str | None = None
    matrix_width: int | None = None


def find_layout(grid: CellGrid, layout: Layout) -> tuple[list[str], list[Row]]:
    """The headers ("" where there is none), and the data rows, all of that width."""
    names, header_row, row_names, comment, matrix_width = layout
    if grid.headers is not None:
        headers, rows = grid.headers, grid.rows
    else:
        headers, rows = _split_at_header(grid, header_row, comment)
        rows = _without_footnotes([row for row in rows if _trimmed(row.cells) != headers])
    if not rows and not headers:
        raise InputError(f"{grid.name} is empty.")
    # A matrix's labels may be numbers, and so pass for a row of data, or for the row names of R and pandas.
    if matrix_width and not (headers or names) and header_row is None:
        headers, rows = _trimmed(rows[0].cells), rows[1:]
    if matrix_width and not row_names and len(headers) + _is_short(headers, rows) == matrix_width + 1:
        headers, row_names = [""] * _is_short(headers, rows) + headers, False
    headers, rows = _without_row_names(grid, headers, rows, row_names)
    width = len(headers) or max(len(_trimmed(row.cells)) for row in rows)
    if width * len(rows) > MAX_CELLS:  # short rows are about to be padded
        raise InputError(f"{grid.name} has more than the limit of {MAX_CELLS:,} cells.")
    if names is not None and len(names) != width:
        raise InputError(f"{grid.name} has {width} columns, but names lists {len(names)}. Name each one.")
    return list(names or headers or [""] * width), _rectangular(grid, rows, width)


def is_summary(row: Row) -> bool:
    """Whether a row begins with a word such as "Total"."""
    return bool(_SUMMARY.fullmatch(next((cell for cell in row.cells if cell), "")))


def holds_units(cells: Sequence[str]) -> bool:
    return len(cells) > 1 and not any(map(is_value, cells)) and any(map(_UNIT.fullmatch, cells))


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _first(row: Row) -> str:
    return next(cell for cell in row.cells if cell)


def _split_at_header(
    grid: CellGrid, header_row: int | None, comment: str | None
) -> tuple[list[str], list[Row]]:
    rows = _without_comments(grid, comment)
    if header_row is None:
        header = _find_header(rows) or _commented_header(grid, rows)
    else:
        header = next((_uncommented(row) for row in grid.rows if row.number == header_row), None)
        if header is None and header_row != 0:
            raise InputError(f"{grid.name}: header_row = {header_row}, but that row is empty.")
    if header is not None:
        below = [row for row in rows if row.number > header.number]
        has_units = len(below) > 1 and holds_units(below[0].cells) and any(map(is_value, below[1].cells))
        return _trimmed(header.cells), below[has_units:]
    first = next((n for n, row in enumerate(rows) if not _is_note(row, rows[-1])), len(rows))
    return [], rows[first:]


def _without_comments(grid: CellGrid, comment: str | None) -> list[Row]:
    def is_comment(row: Row) -> bool:
        first = row.cells[0]
        marked = comment != "" and first.startswith(comment or ("#", "//"))
        return marked and first.lower() not in MISSING and first not in _SPREADSHEET_ERRORS

    rows = [row for row in grid.rows if not is_comment(row)]
    if comment is None and not any(is_value(row.cells[0]) for row in rows):
        for row in filter(is_comment, grid.rows):
            label, *rest = _trimmed(row.cells)
            if len(label) > 1 and " " not in label and rest and not all(map(is_word, rest)):
                raise InputError(
                    f"{grid.name}, row {row.number}: {label!r} may be a label or begin a comment. "
                    f'Set comment = "" to read such rows, or comment = "{label[0]}" to skip them.'
                )
    return rows


def _value_columns(rows: list[Row]) -> set[int]:
    """The columns in which numbers and dates outnumber words."""
    sample = [row.cells for row in rows[:_SAMPLE_ROWS]]
    balance: dict[int, int] = {}
    for cells in sample[body_start(sample) :]:
        if any(map(is_value, cells)):
            for column, cell in enumerate(cells):
                balance[column] = balance.get(column, 0) + is_value(cell) - is_word(cell)
    return {column for column, lead in balance.items() if lead > 0}


def _find_header(rows: list[Row]) -> Row | None:
    """The last row of words, wide enough to name the columns, above the first row of data."""
    columns = _value_columns(rows)
    header = None
    for row in rows[:_SAMPLE_ROWS]:
        cells = [cell for column, cell in enumerate(row.cells) if column in columns]
        if any(map(is_value, cells)) and not any(map(is_word, cells)):
            break
        if any(map(is_value, row.cells)) or (len(columns) == 1 and header and _is_damaged_value(cells)):
            continue
        words, words_above = (sum(map(is_word, r.cells)) if r else 0 for r in (row, header))
        # R leaves its row names without a header, and so may be one short.
        if words >= len(columns) > 0 or words >= max(len(columns) - 1, words_above // 2 + 1):
            header = row
    return header


def _is_damaged_value(cells: list[str]) -> bool:
    """In a single column, only its look tells a bad first cell from a header below a title."""
    return any(re.search(r"^(#|[+-]?inf(inity)?$)|(?<!\w)\d", cell, re.IGNORECASE) for cell in cells)


def _uncommented(row: Row) -> Row:
    first = row.cells[0].lstrip("#/ ")
    return Row(row.number, ([first] if first or not row.cells[0] else []) + row.cells[1:])


def _commented_header(grid: CellGrid, rows: list[Row]) -> Row | None:
    """A header written as a comment, as numpy.savetxt does."""
    above = [_uncommented(row) for row in grid.rows if not rows or row.number < rows[0].number]
    if above and rows and len(above[-1].cells) == len(rows[0].cells) and all(map(is_word, above[-1].cells)):
        return above[-1]
    return None


def _is_note(row: Row, data: Row) -> bool:
    """A line of text beside a table of several columns, which cannot be a damaged row of it."""
    cells = _trimmed(row.cells)
    is_prose = not any(map(is_value, cells)) and not _first(row)[0].isdigit() and is_word(_first(row))
    return is_prose and len(_trimmed(data.cells)) not in (1, len(cells))


def _without_footnotes(rows: list[Row]) -> list[Row]:
    end = len(rows)
    while end > 1 and _is_note(rows[end - 1], rows[0]):
        end -= 1
    return rows[:end]


def _is_short(headers: list[str], rows: list[Row]) -> bool:
    return (
        bool(headers and rows)
        and all(len(row.cells) == len(headers) + 1 for row in rows)
        and any(row.cells[-1] for row in rows)
    )


def _without_row_names(
    grid: CellGrid, headers: list[str], rows: list[Row], row_names: bool | None
) -> tuple[list[str], list[Row]]:
    """R writes row names under an empty header or under none; pandas writes its index under an empty one."""
    first = [row.cells[0] for row in rows]
    counted = bool(rows) and any(first == [str(n + base) for n in range(len(rows))] for base in (0, 1))
    is_short = _is_short(headers, rows)
    if row_names is None and is_short:
        if not counted or first[0] == "0" or any(is_word(row.cells[-1]) for row in rows):
            raise InputError(
                f"{grid.name}: the header has one name fewer than the rows have cells. If the first column "
                "holds row names, set row_names = true. If that line is a title, set header_row = 0. "
                "Otherwise name every column."
            )
        row_names = True
    if row_names or (row_names is None and headers[:1] == [""] and counted):
        return headers if is_short else headers[1:], [Row(row.number, row.cells[1:]) for row in rows]
    return headers, rows


def _rectangular(grid: CellGrid, rows: list[Row], width: int) -> list[Row]:
    for row in rows:
        # In a sheet, cells stay in their columns, so that a note beside the table moves nothing.
        too_long = grid.delimiter is not None and len(_trimmed(row.cells)) > width
        if too_long or (grid.delimiter == WHITESPACE and len(row.cells) < width):
            raise InputError(
                f"{grid.name}, row {row.number} has {len(row.cells)} cells for {width} columns. "
                "Write NA for a missing value and put quotation marks round a cell that holds the delimiter; "
                "if the layout was misread, set delimiter or header_row."
            )
    short = [row for row in rows if len(row.cells) < width]
    if short and grid.delimiter is not None:
        warnings.warn(
            f"{grid.name}, row {short[0].number} has {len(short[0].cells)} cells of {width}. "
            "The last cells of such rows are read as missing.",
            stacklevel=5,
        )
    return [Row(row.number, (row.cells + [""] * width)[:width]) for row in rows]
