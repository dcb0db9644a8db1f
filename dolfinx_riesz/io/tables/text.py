"""The rows of a text table: CSV and its kin, R's and NumPy's output, USGS RDB and GSLIB."""

import csv
import re
from io import StringIO
from pathlib import Path

from dolfinx_riesz.io.source import read_text
from dolfinx_riesz.io.tables.numbers import is_number
from dolfinx_riesz.io.tables.table import (
    Table,
    Wanted,
    is_header,
    looks_like_data,
    name_lines,
    no_header,
    require_few_rows,
)
from dolfinx_riesz.io.tables.text_layout import (
    Layout,
    cells_of,
    find_layout,
    split_rows,
    uncommented,
)

type Rows = list[tuple[int, list[str]]]  # each with the line on which it ends


def read_text_table(
    path: Path, wanted: Wanted, notices: list[str], encoding: str | None, short_rows: bool
) -> Table:
    """Read the table. With `short_rows`, one that lacks a field between spaces is left blank."""
    text = read_text(path, encoding)
    require_few_rows(path, text.count("\n"))
    lines = list(StringIO(text))
    layout = find_layout(lines, wanted)
    if layout is None:
        if re.match(r'\s*(\{\s*"|\[\s*[\[{])', text):
            raise ValueError(f"{path} is JSON, not a table. If it is GeoJSON, name it .geojson.")
        first = next((line for line in lines if line.strip()), "").strip()[:60]
        raise no_header(path, wanted, f"it begins {first!r}")
    if layout.kind == "GSLIB" and not is_header(layout.header, wanted):
        raise no_header(path, wanted, f"its GSLIB variables are {', '.join(layout.header)}")
    if layout.kind == "delimited" and looks_like_data(layout.header) and wanted[0][0].isdecimal():
        notices.append(f"took the numbers on line {layout.start} for the names of the columns.")
    rows = _data_rows(path, lines, layout, notices)
    if layout.kind == "delimited" and _has_row_names(rows, lines, layout, notices):
        layout = layout._replace(header=["", *layout.header])
    mark = "." if layout.delimiter in ", " or layout.kind in ("RDB", "GSLIB") else None
    table = Table(path, layout.header, usual_mark=mark, named=layout.kind != "headerless")
    for line, row in rows:
        table.rows.append([*_padded(path, line, row, layout, short_rows)])
        table.lines.append(line)
    return table


def _split(path: Path, lines: list[str], layout: Layout) -> Rows:
    body = lines[layout.start :]
    dialects: list[dict[str, object]] = [
        {"quoting": csv.QUOTE_NONE} if layout.kind == "RDB" else {}
    ]
    if any('\\"' in line for line in body):  # as R writes a quote
        dialects.append({"escapechar": "\\"})
    for dialect in dialects:
        rows: Rows = []
        try:
            rows.extend(split_rows(body, layout.delimiter, layout.start, **dialect))
            return rows
        except csv.Error as error:
            failure = f"after line {rows[-1][0] if rows else layout.start}: {error}"
    raise ValueError(f"{path}, {failure}. Check the quotes.")


def _data_rows(path: Path, lines: list[str], layout: Layout, notices: list[str]) -> Rows:
    """The rows without blanks, comments and repeated headers. Points passed over are reported."""
    rows: Rows = []
    passed = list(range(1, layout.start)) if layout.kind == "delimited" else []
    passed = [line for line in passed if not lines[line - 1].startswith("#")]
    before, formats_follow = layout.start, layout.kind == "RDB"
    for line, row in _split(path, lines, layout):
        if line > before + 1:  # A stray quote may have joined rows into one cell.
            inner = [text for cell in row for text in cell.split("\n")[1:]]
            passed += [line] * any(_could_be_a_row(text, layout) for text in inner)
        before = line
        if row == layout.header and layout.kind != "headerless":
            formats_follow = layout.kind == "RDB"
        elif row and _is_comment(row, layout):
            passed.append(line)
        elif row and formats_follow:
            formats_follow = False
        elif row:
            rows.append((line, row))
    if points := sorted({line for line in passed if _could_be_a_row(lines[line - 1], layout)}):
        notices.append(
            f"left out what looks like {name_lines(points, 'row')} of data, being above the "
            "header, after a # or between quotes."
        )
    return rows


def _is_comment(row: list[str], layout: Layout) -> bool:
    """Whether a row is a remark, which '#12' or '#N/A' in a full row is not."""
    if layout.kind == "headerless" and row[0].startswith(">"):  # GMT's start of a segment
        return True
    return row[0].startswith("#") and (
        bool(re.match(r"#(\s|#|$|[-+]?\d*[.,]\d)", row[0]))
        or len(row) == 1 < len(layout.header)
        or (layout.kind != "delimited" and row[0] != "#N/A")
    )


def _could_be_a_row(line: str, layout: Layout) -> bool:
    cells = cells_of(uncommented(line), layout.delimiter)
    spare = len(layout.header) - len(cells)
    return looks_like_data(cells) and (spare == 0 or (spare > 0 and layout.delimiter != " "))


def _has_row_names(rows: Rows, lines: list[str], layout: Layout, notices: list[str]) -> bool:
    """Whether each row begins with a name for which the header has no cell, as R writes it."""
    if {len(row) for _, row in rows} != {len(layout.header) + 1}:
        return False
    names = [row[0] for _, row in rows]
    if len(set(names)) < len(names):
        return False
    starts = lines[layout.start - 1], lines[rows[0][0] - 1]
    if all(line.startswith('"') for line in starts):
        return True
    counts = len(names) > 1 and names == [str(number + 1) for number in range(len(names))]
    rising = all(map(str.isdecimal, names)) and names == sorted(names, key=float)
    labels = layout.delimiter in " \t" and (rising or not any(map(is_number, names)))
    # A name with a space in it, under a heading of its own, also makes a row too long.
    if not (counts or labels) or not any(is_number(row[1]) or counts for _, row in rows):
        return False
    notices.append("each row has one field more than the header; took the first for R's row name.")
    return True


def _padded(path: Path, line: int, row: list[str], layout: Layout, short_rows: bool) -> list[str]:
    width = len(layout.header)
    if len(row) == width or (len(row) < width and layout.delimiter != " "):
        return row + [""] * (width - len(row))
    if len(row) < width and short_rows:  # Nothing shows which field is lacking.
        return [""] * width
    hint = "Give every column a name and every row a value for it."
    if layout.delimiter == ",":
        hint = "Name every column, and with decimal commas separate columns by semicolons."
    elif len(row) < width:
        hint += " Observations can be left out with drop_incomplete=True (--drop-incomplete)."
    model = "the first row" if layout.kind == "headerless" else "the header"
    raise ValueError(f"{path}, line {line} has {len(row)} fields, but {model} has {width}. {hint}")
