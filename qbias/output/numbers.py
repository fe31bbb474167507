"""Numbers as text, with digits chosen by their standard errors."""

from collections.abc import Sequence
from math import floor, log10

MISSING = "-"

_SIGNIFICANT = 6
_MOST_DECIMALS = 10


def _exponent(value: float) -> int:
    return floor(log10(abs(value)))


def decimals(values: Sequence[float | None], errors: Sequence[float | None] = ()) -> int:
    """Two digits of the smallest error, but at most six of the largest value."""
    sizes = [abs(value) for value in values if value]
    known = [error for error in errors if error]
    if not sizes or (known and max(sizes) < 100 * min(known) < 1e-8):
        return 4  # nothing but zeros and rounding
    places = _SIGNIFICANT - 1 - _exponent(max(sizes))
    return min(places, 1 - _exponent(min(known))) if known else places


def fixed(value: float | None, places: int) -> str:
    """With that many decimals; in powers of ten where those would be too many or too few."""
    if value is None:
        return MISSING
    if not -3 <= places <= _MOST_DECIMALS:
        rounded = round(value, places)
        return f"{rounded:.{max(_exponent(rounded) + places, 0)}e}" if rounded else "0"
    return f"{value:z.{max(places, 0)}f}"


def column(values: Sequence[float | None], errors: Sequence[float | None] = ()) -> list[str]:
    places = decimals(values, errors)
    return [fixed(value, places) for value in values]


def error_text(error: float | None, places: int) -> str:
    """An error too small for the column still shows its size."""
    return f"{error:.0e}" if error and round(error, places) == 0 else fixed(error, places)


def short(value: float | None) -> str:
    return MISSING if value is None else f"{value:z.6g}"
