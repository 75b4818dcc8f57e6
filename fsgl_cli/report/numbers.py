"""Percentages, scores and p values as a result's sentences write them."""

import math
import re

MINUS = "\N{MINUS SIGN}"
SMALLEST_END = 1e-6  # of an interval of shares; below it, an end is written as 0


def _with_minus_sign(number: str) -> str:
    """Replace a hyphen by a true minus sign, or drop it from a number that was rounded to 0."""
    return re.sub(r"^-(?=[0.]*$)", "", number).replace("-", MINUS)


def percent(share: float) -> str:
    """Return a share as a percentage, without the sign %.

    A share near 0 or 1 keeps a decimal, so that it is not rounded to either.
    """
    is_extreme = abs(share) < 0.0095 or 0.99 < share < 1
    decimals = 1 if is_extreme else 0
    return _with_minus_sign(f"{100 * share:,.{decimals}f}").removesuffix(".0")


def _interval_end(share: float) -> str:
    """Return `percent`, with the digits that show on which side of zero the end lies."""
    if SMALLEST_END <= abs(share) < 0.0005:
        return _with_minus_sign(f"{100 * share:.1g}")
    return percent(share)


def percent_range(low: float, high: float) -> str:
    """Return an interval of shares, as in '12 to 40%'."""
    return f"{points_range(low, high)}%"


def percent_or_none(share: float) -> str:
    """Return a share of the error as in '12%', or 'none' if it is not above 0."""
    return f"{percent(share)}%" if share > 0 else "none"


def percent_cell(
    share: float | None, low: float | None = None, high: float | None = None
) -> str | None:
    """Return a share for a table's cell, with its interval in brackets if there is one."""
    if share is None:
        return None
    if low is None or high is None:
        return f"{percent(share)}%"
    return f"{percent(share)}% ({percent_range(low, high)})"


def points(difference: float) -> str:
    """Return a difference between two shares in percentage points, as in '12 points'."""
    number = percent(difference)
    return f"{number} point" if number.lstrip(MINUS) == "1" else f"{number} points"


def points_range(low: float, high: float) -> str:
    """Return an interval of such a difference, as in '3 to 12'."""
    return f"{_interval_end(low)} to {_interval_end(high)}"


def two_decimals(value: float) -> str:
    """Return a score such as r or the AUC, as in '0.76'."""
    return _with_minus_sign(f"{value:.2f}")


def score_difference(value: float) -> str:
    """Return a difference in r or the AUC. A small one keeps a third decimal, and so its sign."""
    return _with_minus_sign(f"{value:.3f}") if abs(value) < 0.0095 else two_decimals(value)


def three_digits(value: float) -> str:
    """Return a quantity to three significant digits, as in '6.30', or whole if it has more."""
    if value == 0 or not 1e-4 <= abs(value) < 1e9:
        return _with_minus_sign(f"{value:.3g}")
    magnitude = math.floor(math.log10(abs(float(f"{value:.3g}"))))
    return _with_minus_sign(f"{value:,.{max(2 - magnitude, 0)}f}")


def decimals_for(spread: float) -> int:
    """Return the decimals that show two digits of a spread, and at least one below 100."""
    if spread >= 100:
        return 0
    if spread == 0:
        return 1
    return max(1 - math.floor(math.log10(spread)), 1)


def with_decimals(value: float, decimals: int) -> str:
    """Return a quantity with so many decimals. A positive one never becomes 0, but '<0.1'."""
    if value > 0 and round(value, decimals) == 0:
        return f"<{10**-decimals:.{decimals}f}"
    return _with_minus_sign(f"{value:,.{decimals}f}")


def p_value(p: float) -> str:
    """Return a p value as in 'p = 0.02'. One above 0.05 is never rounded down to 0.05."""
    if p < 0.0001:
        return "p < 0.0001"
    digits = 3 if 0.05 < p < 0.0505 else 2
    return f"p = {p:.{digits}g}"
