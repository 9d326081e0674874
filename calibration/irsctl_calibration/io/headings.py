"""Column headings and numbers as people and instruments spell them."""

import math
import re
import unicodedata
from dataclasses import dataclass

_UNITS = {
    *("hz", "khz", "mhz", "ghz", "thz"),
    *("db", "dbm", "dbw", "dbfs", "dbuv", "w", "mw", "uw", "nw", "pw", "linear"),
    *("deg", "rad", "ohm"),
}
_SPELLINGS = {
    "degree": "deg",
    "degrees": "deg",
    "radian": "rad",
    "radians": "rad",
    "lin": "linear",
    "ohms": "ohm",
    "watt": "w",
    "watts": "w",
    "milliwatt": "mw",
    "milliwatts": "mw",
}
_SYMBOLS = str.maketrans({"\u00b0": " deg ", "\u03c9": " ohm ", "\u03bc": "u"})
_SIGNS = str.maketrans("\u2212\u2013", "--", " '\u2019")  # minus signs, and marks between thousands
_LONGEST_NUMBER = 48
_WORD = re.compile(r"[^\W_]+")
_BRACKETED = re.compile(r"[\[(]([^\])]*)[\])]\s*$")
_OF_S_PARAMETER = re.compile(
    r"([\w ]{1,40})\((S\d\d)\)(.*)", re.IGNORECASE
)  # as in dB(S21), which is no unit
_GLUED_UNIT = re.compile(r"(?<=[a-z]{3})(dbm|dbfs|[kmg]hz)$")
_QUANTITY = re.compile(r"([-+]?[\d.,]*\d[.,]?(?:[eE][-+]?\d+)?)(\D*)")
_COMPLEX = re.compile(r"[\d.]\s*\*?[ij]\)?$")
_GROUPED = re.compile(r"[-+]?\d{1,3}([.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")


def _words(text: str) -> list[str]:
    plain = unicodedata.normalize("NFKC", text).casefold().translate(_SYMBOLS)
    return [_SPELLINGS.get(word, word) for word in _WORD.findall(_GLUED_UNIT.sub(r" \1", plain))]


def unit_of(text: str) -> str | None:
    """Return the known unit that `text` spells, such as `dbm` for `[dBm]`."""
    words = _words(text)
    return words[0] if len(words) == 1 and words[0] in _UNITS else None


@dataclass(frozen=True)
class Heading:
    """`Rx Power [dBm]` has the words `rx` and `power`, and the unit `dbm`."""

    text: str
    words: tuple[str, ...]
    unit: str  # lower case, and not always a known one; "" if none is given

    @classmethod
    def parse(cls, text: str) -> "Heading":
        plain = unicodedata.normalize("NFKC", text)
        if function := _OF_S_PARAMETER.fullmatch(plain):
            plain = f"{function[2]} {function[1]} {function[3]}".removesuffix("[]")
        if bracketed := _BRACKETED.search(plain):
            return cls(text, tuple(_words(plain[: bracketed.start()])), " ".join(_words(bracketed[1])))
        words = _words(plain)
        unit = words.pop() if words and words[-1] in _UNITS else ""
        return cls(text, tuple(word for word in words if word != "in"), unit)

    def matches(self, name: str) -> bool:
        """Return whether a user who typed `name` meant this column."""
        wanted = Heading.parse(name)
        return wanted.words == self.words and wanted.unit in ("", self.unit)


def quantity(cell: str) -> tuple[float, str]:
    """Return a cell's number, or NaN, and the unit after it, or "". A lone comma marks decimals."""
    try:
        return float(cell.replace(",", ".")), ""
    except ValueError:
        plain = unicodedata.normalize("NFKC", cell).translate(_SIGNS) if len(cell) < _LONGEST_NUMBER else ""
    match = _QUANTITY.fullmatch(plain)
    unit = unit_of(match[2]) if match and match[2] else ""
    if not match or unit is None:
        return math.nan, ""
    digits = match[1]
    if digits.count(",") + digits.count(".") > 1 and (grouped := _GROUPED.fullmatch(digits)):
        digits = digits.replace(grouped[1], "")
    try:
        return float(digits.replace(",", ".")), unit
    except ValueError:
        return math.nan, ""


def is_number(cell: str) -> bool:
    return not math.isnan(quantity(cell)[0])


def is_complex(cell: str) -> bool:
    """Return whether a cell ends like an imaginary part."""
    return _COMPLEX.search(cell[-_LONGEST_NUMBER:]) is not None


def complex_number(cell: str) -> complex:
    """Return the value of a cell such as `0.3 - 0.1i` or `(0.3-0.1j)`, or NaN."""
    try:
        return complex(re.sub(r"[\s*]", "", cell).replace("i", "j").replace(",", ".").replace("+-", "-"))
    except ValueError:
        return complex(math.nan)
