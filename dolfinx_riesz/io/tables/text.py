"""Text tables: CSV and its kin, R's and NumPy's output, USGS RDB, GSLIB and Geosoft XYZ."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import compress, islice
from pathlib import Path
from typing import NamedTuple

from dolfinx_riesz.io.source import read_text, require_few_rows
from dolfinx_riesz.io.tables.blanks import aligned_by_tabs, certain_cells, words_of
from dolfinx_riesz.io.tables.limits import as_limit, is_censored, is_measurement, join_signs
from dolfinx_riesz.io.tables.numbers import is_blank, is_number
from dolfinx_riesz.io.tables.shape import kept_columns, rows_of_units
from dolfinx_riesz.io.tables.table import (
    HEADER_WITHIN,
    DataTable,
    Wanted,
    column_key,
    is_header,
    listed,
    looks_like_data,
    name_lines,
    no_header,
    numbered_header,
)

type NumberedRows = list[tuple[int, list[str]]]  # each with the line on which it ends
_DELIMITERS = ",;\t| "
_EMPTY_RUN = 16
_COMMENT_MARK = re.compile(r"^([# ]+|% )")  # NumPy comments its header out
_BRACKETED = re.compile(r"[(\[].*[)\]]")
_RDB_FORMAT = re.compile(r"(?i)\d*[sdnm][<>]?(\t\d*[sdnm][<>]?)+\s*")
_VARIABLE_COUNT = re.compile(r"\s*(\d{1,4})(\s.*|[,\s]*)", re.DOTALL)
_NUMBER = re.compile(r'(?<!\S)[-+.<>"]*\d')
_LINE = re.compile(r".*\n|.+")
_SURVEY_LINE = re.compile(
    r"(?i)\s*(line|tie|base|trend|test|special|random|flight|date)[\s,]*[\w.:/-]*\d[\w.:/-]*[\s,]*"
)


class TextLayout(NamedTuple):
    """Where a table's header is, and what separates its cells."""

    header: list[str]
    start: int  #: The number of lines before the first row.
    delimiter: str
    kind: str = "delimited"  #: Or "RDB", "GSLIB" or "headerless".


def read_text_table(
    path: Path, wanted: Wanted, notices: list[str], encoding: str | None
) -> DataTable:
    """Read the table. A row that lacks a field between spaces is left blank, and noted as short."""
    text = read_text(path, encoding)
    require_few_rows(path, text.count("\n"))
    lines = _without_geosoft_marks(_LINE.findall(text))
    layout = _find_layout(lines, wanted)
    if layout is None:
        if re.match(r'\s*(\{\s*"|\[\s*[\[{])', text):
            raise ValueError(f"{path} is JSON, not a table. If it is GeoJSON, name it .geojson.")
        first = next((line for line in lines if line.strip()), "").strip()[:60]
        raise no_header(path, wanted, f"it begins {first!r}")
    if layout.kind == "GSLIB" and not is_header(layout.header, wanted):
        raise no_header(path, wanted, f"its GSLIB variables are {', '.join(layout.header)}")
    if layout.kind == "delimited" and looks_like_data(layout.header) and wanted[0][0].isdecimal():
        notices.append(f"took the numbers on line {layout.start} for the names of the columns.")
    mark = "." if layout.delimiter in ", " or layout.kind in ("RDB", "GSLIB") else None
    if layout.delimiter == "\t" and (header := _mixed_header(lines, layout, wanted, notices)):
        layout = layout._replace(header=header)
    rows = _data_rows(path, lines, layout, wanted, notices)
    units = rows_of_units(rows, "line", notices)
    rows = [(line, row) for line, row in rows if row not in units]
    if layout.kind == "headerless" and rows:
        _refuse_pandas_index(path, rows[0][1], wanted)
    if layout.kind == "delimited" and _has_row_names(rows, lines, layout, notices):
        layout = layout._replace(header=["", *layout.header])
    table = DataTable(path, layout.header, usual_mark=mark, named=layout.kind != "headerless")
    _fill(table, rows, layout, lines[max(layout.start - 1, 0)].count(layout.delimiter) + 1)
    return table


def _without_geosoft_marks(lines: list[str]) -> list[str]:
    """Geosoft begins a comment with a slash, and each survey line with a row such as 'Tie 10'."""
    top = [lines[number] for number in islice(_filled(lines), 3)]
    if not any(line.lstrip().startswith("/") for line in top[:1]) and not any(
        _SURVEY_LINE.fullmatch(line) for line in top
    ):
        return lines
    lines = ["\n" if _SURVEY_LINE.fullmatch(line) else line for line in lines]
    return [re.sub(r"^\s*/++(?![\w.-]+/)", "# ", line) for line in lines]  # A path is no comment.


def _mixed_header(
    lines: list[str], layout: TextLayout, wanted: Wanted, notices: list[str]
) -> list[str] | None:
    """The header, if spaces too separate cells. The lines then get tabs in their place."""
    rows = [number for number in _filled(lines, layout.start) if _NUMBER.search(lines[number])]
    if layout.kind == "RDB" or not rows:
        return None
    others = [layout.header]
    if layout.kind == "headerless":
        others.append(numbered_header(len(words_of(lines[rows[0]]))))
    elif layout.kind == "delimited":
        quoted = '"' in lines[layout.start - 1]
        line = "\t".join(f'"{title}"' if quoted and title else title for title in layout.header)
        readings = certain_cells(line), _with_units(words_of(line))
        others = [[title.strip('"') for title in titles] for titles in readings]
        others = [titles for titles in others if is_header(titles, wanted)]
    keys = {column_key(name) for names in wanted for name in names}
    labels = next((c for c, title in enumerate(layout.header) if column_key(title) in keys), 0)
    return aligned_by_tabs(lines, rows, [layout.header, *others], labels, notices)


def _split(path: Path, lines: list[str], layout: TextLayout) -> NumberedRows:
    body = lines[layout.start :]
    dialects: list[dict[str, object]] = [
        {"quoting": csv.QUOTE_NONE} if layout.kind == "RDB" else {}
    ]
    if any('\\"' in line for line in body):  # as R writes a quote
        dialects.append({"escapechar": "\\"})
    for dialect in dialects:
        rows: NumberedRows = []
        try:
            rows.extend(_split_rows(body, layout.delimiter, layout.start, **dialect))
            return rows
        except csv.Error as error:
            failure = f"after line {rows[-1][0] if rows else layout.start}: {error}"
    raise ValueError(f"{path}, {failure}. Check the quotes.")


def _data_rows(
    path: Path, lines: list[str], layout: TextLayout, wanted: Wanted, notices: list[str]
) -> NumberedRows:
    """The rows without blanks, comments and repeated headers. Points passed over are reported."""
    rows: NumberedRows = []
    passed = list(range(1, layout.start)) if layout.kind == "delimited" else []
    passed = [line for line in passed if not lines[line - 1].startswith("#")]
    before, formats_follow = layout.start, layout.kind == "RDB"
    for line, row in _split(path, lines, layout):
        if line > before + 1:  # A stray quote may have joined rows into one cell.
            inner = [text for cell in row for text in cell.split("\n")[1:]]
            passed += [line] * any(_could_be_a_row(text, layout) for text in inner)
        before = line
        if layout.delimiter == " " and len(row) > len(layout.header):
            row = join_signs(row)
        if row == layout.header and layout.kind != "headerless":
            formats_follow = layout.kind == "RDB"
        elif row and _is_comment(row, layout):
            _refuse_other_header(path, line, lines[line - 1], layout, wanted)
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


def _refuse_other_header(
    path: Path, line: int, comment: str, layout: TextLayout, wanted: Wanted
) -> None:
    """Files that were joined keep their headers as comments, and their columns may differ."""
    titles = _cells_of(_uncommented(comment), layout.delimiter)
    keys, own = ([*map(column_key, names)] for names in (titles, layout.header))
    if (
        layout.kind == "delimited"
        and len(keys) == len(own)
        and keys != own
        and is_header(titles, wanted)
    ):
        raise ValueError(
            f"{path}, line {line} begins a second table, with the columns {listed(titles)}. Give "
            "all rows the same columns, or each table a file of its own."
        )


def _is_comment(row: list[str], layout: TextLayout) -> bool:
    """Whether a row is a remark, which '#12' or '#N/A' in a full row is not."""
    if layout.kind == "headerless" and row[0].startswith(">"):  # GMT's start of a segment
        return not (as_limit(row[0]) and len(row) == len(layout.header))
    return row[0].startswith("#") and (
        bool(re.match(r"#(\s|#|$|[-+]?\d*[.,]\d)", row[0]))
        or len(row) == 1 < len(layout.header)
        or (layout.kind != "delimited" and row[0] != "#N/A")
    )


def _could_be_a_row(line: str, layout: TextLayout) -> bool:
    cells = _cells_of(_uncommented(line), layout.delimiter)
    spare = len(layout.header) - len(cells)
    return looks_like_data(cells) and (spare == 0 or (spare > 0 and layout.delimiter != " "))


def _has_row_names(
    rows: NumberedRows, lines: list[str], layout: TextLayout, notices: list[str]
) -> bool:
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


def _fill(table: DataTable, rows: NumberedRows, layout: TextLayout, sheet_width: int) -> None:
    """Give the table its rows, all of one width. `sheet_width` counts empty titles too."""
    width = len(layout.header)
    model = "the first row" if layout.kind == "headerless" else "the header"
    for line, row in rows:
        if (
            len(row) > width
            and layout.delimiter != " "
            and _is_stray(row[width:], len(row) <= sheet_width)
        ):
            del row[width:]
        elif len(row) > width or (len(row) < width and layout.delimiter == " "):
            hint = "Give every column a name and every row a value for it."
            if layout.delimiter == ",":
                hint = "Name every column, and with decimal commas separate columns by semicolons."
            error = (
                f"{table.path}, line {line} has {len(row)} fields, but {model} has {width}. {hint}"
            )
            if len(row) > width or any(map(is_censored, row)):
                raise ValueError(error)
            table.short[line] = error
            row.clear()  # Nothing shows which field is lacking.
    titles = {column: title for column, title in enumerate(layout.header) if title}
    filled = Counter(column for _, row in rows for column in compress(range(width), row))
    columns = kept_columns(table.path, titles, filled, len(rows))
    table.header = [titles.get(column, "") for column in columns]
    for line, row in rows:
        if any(row) or line in table.short:
            whole = len(row) == width == len(columns) == columns[-1] + 1
            table.rows.append(
                [*row] if whole else [row[c] if c < len(row) else "" for c in columns]
            )
            table.lines.append(line)


def _is_stray(beyond: list[str], on_sheet: bool) -> bool:
    """Whether cells beyond the header are a remark, and not the result of a decimal comma."""
    return not any(beyond[:2]) or (on_sheet and not is_number(beyond[0]))


def _split_rows(
    lines: Iterable[str], delimiter: str, start: int = 0, **dialect: object
) -> Iterator[tuple[int, list[str]]]:
    """Each row's last line and trimmed cells, without empty cells at its end."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    else:
        padding = re.compile(rf'(?<=") +(?=[{delimiter}\n]|$)')
        lines = (padding.sub("", line) if '" ' in line else line for line in lines)
        # A spreadsheet writes empty cells as far as any row has been touched.
        run = delimiter * _EMPTY_RUN
        lines = (x.rstrip(delimiter + "\n") + "\n" if x[:-1].endswith(run) else x for x in lines)
    # Strict, because a quote that is never closed would swallow the rows after it.
    settings: dict = {"skipinitialspace": True, "strict": True, **dialect}
    reader = csv.reader(lines, delimiter=delimiter, **settings)
    for cells in reader:
        row = [cell.strip(" \t\n\xa0\u200b\ufeff") for cell in cells]
        while row and not row[-1]:
            row.pop()
        yield start + reader.line_num, row


def _cells_of(line: str, delimiter: str) -> list[str]:
    """The cells of one line, or none if its quotes do not close."""
    with suppress(csv.Error):
        cells = next(_split_rows([line], delimiter))[1]
        return join_signs(cells) if delimiter == " " else cells
    return []


def _uncommented(line: str) -> str:
    """The line without a mark that makes it a comment."""
    return _COMMENT_MARK.sub("", line)


def _find_layout(lines: list[str], wanted: Wanted) -> TextLayout | None:
    """The layout under which the header has wanted columns, or else one that the file shows."""
    gslib = _gslib(lines)
    if gslib and is_header(gslib.header, wanted):
        return gslib
    bare = _headerless(lines)
    if bare and is_header(bare.header, wanted):  # Columns are wanted by number.
        first = _cells_of(lines[next(_filled(lines))], bare.delimiter)
        if not is_header(first, wanted):  # as pandas writes one for an array
            return bare
    # The first two sets are the usual names, and a row that has them wins over any other.
    return _named(lines, wanted[:2]) or _named(lines, wanted) or gslib or bare


def _filled(lines: list[str], start: int = 0) -> Iterator[int]:
    """The positions of lines that are neither blank nor comments."""
    return (i for i in range(start, len(lines)) if lines[i].strip()[:1] not in ("", "#"))


def _named(lines: list[str], wanted: Wanted) -> TextLayout | None:
    stop = next(islice(_filled(lines), HEADER_WITHIN, None), len(lines))
    for delimiter in _DELIMITERS:
        found = None
        for number, line in enumerate(lines[:stop]):
            rest = lines[number + 1 : number + HEADER_WITHIN] if '"' in line else []
            try:
                end, row = next(_split_rows([_uncommented(line), *rest], delimiter, number))
            except csv.Error:
                continue
            if is_header(row, wanted):
                found = TextLayout(row, end, delimiter)
            elif found and row and not line.startswith("#"):
                break
        if found:
            return _fitted_to_rows(lines, found)
    return None


def _fitted_to_rows(lines: list[str], layout: TextLayout) -> TextLayout:
    """Allow for RDB's row of formats, and for savetxt, whose header is any text."""
    first = next(_filled(lines, layout.start), None)
    if first is None:
        return layout
    if layout.delimiter == "\t" and _RDB_FORMAT.fullmatch(lines[first]):
        return layout._replace(kind="RDB")
    header, cells = layout.header, _cells_of(lines[first], layout.delimiter)
    if layout.delimiter == " " and len(cells) < len(header):
        header = _with_units(header)
    if len(cells) == 1 or (layout.delimiter == " " and any(c[-1:] in ",;" for c in cells[:1])):
        for delimiter in _DELIMITERS:
            cells = _cells_of(lines[first], delimiter)
            if len(cells) == len(header) and sum(map(is_number, cells)) >= 2:
                return TextLayout(header, layout.start, delimiter)
    return layout._replace(header=header)


def _with_units(words: list[str]) -> list[str]:
    """Join 'depth' and '(m)', which spaces have parted."""
    header = words[:1]
    for word in words[1:]:
        header += [f"{header.pop()} {word}" if _BRACKETED.fullmatch(word) else word]
    return header


def _gslib(lines: list[str]) -> TextLayout | None:
    """A title, the number of variables, a line that names each, and rows of that many numbers."""
    match = _VARIABLE_COUNT.fullmatch(lines[1]) if len(lines) > 2 else None
    start = 2 + int(match[1]) if match else 0
    names = [line.strip() for line in lines[2:start]]
    first = next(_filled(lines, start), None)
    if len(names) < 2 or first is None or not all(re.search(r"[^\W\deE]|^[eE]", n) for n in names):
        return None
    if not (delimiter := _numeric_delimiter(lines[first])):
        return None
    # A label may be followed by a description, or in Geo-EAS by a unit.
    names = [re.split(r"\s{2,}|\t|\s[-:]\s", name)[0] or name for name in names]
    return TextLayout(names, start, delimiter, "GSLIB")


def _headerless(lines: list[str]) -> TextLayout | None:
    first = next((i for i in _filled(lines) if not lines[i].startswith(">")), None)
    if first is None or not (delimiter := _numeric_delimiter(lines[first])):
        return None
    cells = _cells_of(lines[first], delimiter)
    return TextLayout(numbered_header(len(cells)), 0, delimiter, "headerless")


def _refuse_pandas_index(path: Path, first_row: list[str], wanted: Wanted) -> None:
    """Raise if names are wanted, and the first row is pandas' header for unnamed columns."""
    if first_row[:3] == ["", "0", "1"] and not wanted[0][0].isdecimal():
        names = ", or ".join(" and ".join(names) for names in wanted[:2])
        raise ValueError(
            f"{path} has pandas' index and column numbers, and no names. Name the columns {names}."
        )


def _numeric_delimiter(line: str) -> str | None:
    """What separates the cells of a line of numbers. Commas come last, as they may be decimal."""
    for delimiter in ";\t| ,":
        cells = _cells_of(line, delimiter)
        if len(cells) > 1 and all(
            is_blank(cell) or (is_measurement(cell) and cell[-1] != ",") for cell in cells
        ):
            return delimiter
    return None
