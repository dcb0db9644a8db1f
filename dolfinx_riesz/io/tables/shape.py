"""Which rows and columns of a sheet or a text belong to its table."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from dolfinx_riesz.io.tables.limits import is_measurement
from dolfinx_riesz.io.tables.numbers import Uncomputed, is_blank
from dolfinx_riesz.io.tables.table import HEADER_WITHIN

MAX_CELLS = 2**27  # as many as the largest text could fill
_USUAL_WIDTH = 256
_ROWS_OF_UNITS = 3  # A logger writes the units, and then how each number was averaged.
_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|[-=_ ]{3,}|.*[%‰°].*|([^\W\d]+[23²³]?|1)/[^\W\d].*|units?:?|"
    r"([kcm]?m|ft|f[eo]{2}t|(kilo)?met(er|re)s?|deg(rees?)?|dd|utm|m(asl|amsl|bgl|aod|ahd)|"
    r"m(e|n|rl)|pp[mbt]|[mkuµμ]?g|[hkm]?pa|ntu?|mgal|mv|psu|cps|ohm.?m)([\W_].*)?"
)
_QUANTITY = re.compile(r"^[-+]?\d|\d°")  # as in 11 m, or in degrees and minutes


def rows_of_units(rows: Sequence[tuple[int, list]], place: str, notices: list[str]) -> list[list]:
    """Those of the first rows below the header that describe the columns, and hold no data."""
    found: list[list] = []
    below = [row for _, row in rows[1:HEADER_WITHIN]]
    for line, row in rows[:_ROWS_OF_UNITS]:
        cells = [cell for cell in row if not is_blank(cell)]
        quantities = [cell for cell in cells if _QUANTITY.search(str(cell))]
        if len(quantities) > 1 or any(isinstance(cell, Uncomputed) for cell in cells):
            break
        units = [cell for cell in cells if isinstance(cell, str) and _UNIT.fullmatch(cell)]
        numbers = [cell for cell in cells if is_measurement(cell)]
        if len(units) > 1 and numbers in (["1"], [1.0]):  # the unit of a pure number
            units += numbers
        elif numbers or not (units or (found and len(cells) > 1)):
            break
        # A unit stands above numbers. Above other names, M-1 is a site that has no data.
        columns = [column for column, cell in enumerate(row) if not is_blank(cell)]
        if not any(is_measurement(r[c]) for r in below for c in columns if c < len(r)):
            break
        if len(units) < len(cells):
            notices.append(f"left out {place} {line}, which has no number, as part of the header.")
        found.append(row)
    return found


def kept_columns(
    path: Path, titles: Mapping[int, str], filled: Mapping[int, int], rows: int
) -> list[int]:
    """The positions of the table's columns, so that a stray cell does not widen every row.

    A run of other columns between them shrinks to its first, which still shows the gap.

    Args:
        path: The file, for a message.
        titles: The header's cells that are not empty, by position.
        filled: How many of the rows have something at each position.
        rows: The number of rows.
    """
    kept = {column for column in titles if column < _USUAL_WIDTH or filled.get(column)}
    kept |= {column for column, count in filled.items() if 2 * count > rows}
    last = max(kept, default=0)
    kept |= {c for c in filled if c < min(last, _USUAL_WIDTH)}
    kept |= {c + 1 for c in kept if c < last or filled.get(c + 1)}
    if len(kept) * rows > MAX_CELLS:
        raise ValueError(
            f"{path} has {rows:,} rows of {len(kept):,} columns, over the limit of {MAX_CELLS:,} "
            "cells. Keep only the columns that you need."
        )
    return sorted(kept)
