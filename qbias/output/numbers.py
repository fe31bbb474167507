"""Numbers as text, with digits chosen by their standard errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import floor, log10

Values = Sequence[float | None]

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


def listed(words: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


@dataclass(frozen=True)
class Scale:
    """Figures that are compared share a factor 10^power, and their number of decimals.

    >>> scale = Scale.of([0.0053909, 0.0031616], [1e-9, 1e-9])
    >>> scale.heading("Bias"), scale.texts([0.0053909, None])
    ('Bias times 1,000', ['5.391', '-'])
    """

    power: int
    places: int

    @classmethod
    def of(cls, values: Values, errors: Values = ()) -> "Scale":
        """Four digits of the largest value and three of the least, as far as the errors allow."""
        sizes, known = [abs(v) for v in values if v], [error for error in errors if error]
        if not sizes:
            return cls(0, 4)
        top = _exponent(max(sizes))
        places = min(max(3 - top, 2 - _exponent(min(sizes))), _SIGNIFICANT - 1 - top)
        if known:
            places = min(places, 1 - _exponent(min(known)))
        power = 0 if -1 <= top <= 4 else -3 * (top // 3)
        return cls(power, places - power)

    def heading(self, name: str) -> str:
        if self.power == 0:
            return name
        factor = f"{10 ** abs(self.power):,}" if abs(self.power) <= 6 else f"1e{abs(self.power)}"
        return f"{name} {'times' if self.power > 0 else 'over'} {factor}"

    def _scaled(self, values: Values) -> Values:
        return [None if value is None else value * 10.0**self.power for value in values]

    def texts(self, values: Values) -> list[str]:
        return [fixed(value, self.places) for value in self._scaled(values)]

    def error_texts(self, errors: Values) -> list[str]:
        return [error_text(error, self.places) for error in self._scaled(errors)]

    def shows(self, errors: Values) -> bool:
        """Whether any error reaches the last digit."""
        return any(error and round(error, self.places) for error in self._scaled(errors))
