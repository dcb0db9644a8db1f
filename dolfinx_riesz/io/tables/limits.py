"""Results that a laboratory gives as a limit, such as `< 0.5`, `ND<5` or `>1000`."""

import re
from decimal import Decimal
from typing import NamedTuple

from dolfinx_riesz.io.tables.numbers import Cell, is_blank, is_number

_BELOW, _ABOVE = "(?:<=|=<|[<≤≦⩽＜])", "(?:>=|=>|[>≥≧⩾＞])"
# Not detected, or below the limit of detection or of quantification, in the usual abbreviations.
_UNDETECTED = (
    r"(?:n[./]? ?d\.?|n\.? ?n\.?|b\.?d\.?(?:l\.?)?|b?lo[dqr]|b[qr]l|m?dl|uj?|"
    r"non[- ]?detect(?:ed)?|not detected|undetected|below (?:the )?detection(?: limit)?)"
)
_UPPER_LIMITS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(?:{_UNDETECTED}[\s,:]*)?{_BELOW}(.+?)(?:{_UNDETECTED})?",  # <0.5, ND<5, <0.5 U
        rf"(?:{_BELOW}\s*)?{_UNDETECTED}\s*[(\[]\s*{_BELOW}?(.+)[)\]]",  # ND (<5), <LOD (5)
        r"(.+?)UJ?",  # 0.5 U, the EPA's flag
    )
]
_LOWER_LIMITS = [re.compile(rf"{_ABOVE}(.+)")]
_CENSORED = re.compile(
    rf"{_UNDETECTED}(?![a-z]).*|.*(?:{_BELOW}|{_ABOVE}).*|tr\.?|traces?|tntc", re.IGNORECASE
)
_SIGN = re.compile(rf"(?:{_UNDETECTED})?(?:{_BELOW}|{_ABOVE})", re.IGNORECASE)
# A spreadsheet's number format that shows a sign before every number, such as "<"0.00
_SIGNED_FORMAT = re.compile(rf'["\\\s]*((?:ND\s*)?(?:{_BELOW}|{_ABOVE}))[^;]*(?:;@)?')


class Limit(NamedTuple):
    """What is known of a measurement that has no value."""

    number: str  #: As it was written.
    is_upper: bool


def as_limit(cell: Cell) -> Limit | None:
    """The limit that a cell states, if it does."""
    if isinstance(cell, str) and not is_number(cell):
        for patterns, is_upper in (_UPPER_LIMITS, True), (_LOWER_LIMITS, False):
            for pattern in patterns:
                if (match := pattern.fullmatch(cell)) and is_number(match[1].strip()):
                    return Limit(match[1].strip(), is_upper)
    return None


def is_censored(cell: Cell) -> bool:
    """Whether a cell says that a result lies beyond a limit, even if it does not give the limit."""
    if not isinstance(cell, str) or is_blank(cell):
        return False
    return bool(_CENSORED.fullmatch(cell) or as_limit(cell))


def is_measurement(cell: Cell) -> bool:
    """Whether a cell is a number or a limit."""
    return is_number(cell) or as_limit(cell) is not None


def is_sign(cell: Cell) -> bool:
    """Whether a cell holds the sign of a limit without its number."""
    return isinstance(cell, str) and bool(_SIGN.fullmatch(cell))


def join_signs(words: list[str]) -> list[str]:
    """Join '<' and '0.5', which spaces have parted."""
    cells = words[:1]
    for word in words[1:]:
        joined = cells[-1] + word
        if is_sign(joined) or (as_limit(joined) and not is_measurement(cells[-1])):
            cells[-1] = joined
        else:
            cells.append(word)
    return cells


def as_shown(number: float, number_format: str) -> float | str:
    """A workbook's number, or the limit as which its format shows it."""
    if not (match := _SIGNED_FORMAT.fullmatch(number_format)):
        return number
    negative, digits, exponent = Decimal(repr(number)).as_tuple()
    # With no decimal mark, it cannot disagree with the sheet's text.
    return f"{match[1]}{'-' * negative}{''.join(map(str, digits))}e{exponent}"
