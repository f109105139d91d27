"""Tell what one cell of a table is, and parse it if it is a number."""

import re

_PLAIN_SIGNS = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]\d)")
_IMAGINARY_UNIT = re.compile(r"(?<=[\d.fFnN])\*?(?:im|[iI])(?=\)?$)")
_SPACED_SIGN = re.compile(r" *([+-]) *")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[, ']\d{3})+(?:\.\d*)?"),
    # A lone "1.234" is left out: it may as well be a stray decimal point.
    ",": re.compile(r"(?![+-]?\d+\.\d+$)[+-]?[1-9]\d{0,2}(?:[. ']\d{3})+(?:,\d*)?"),
}
MISSING = re.compile(r'(?i)|""|[-?.]+|n/?a|<na>|null|none|missing|#[A-Z/0]+[!?]|#N/A')
_DAY = r"\d{1,4}([-/.])\d\d?\1\d{1,4}|\d{4}[-/]\d\d|\d\d?/\d{4}|\d{4}-?[QW]\d\d?"
_TIME = r"\d+:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[AP]M|Z|[+-]\d\d:?\d\d)?"
_DATE = re.compile(
    rf"(?:{_DAY})(?:(?:T|_|,? +){_TIME})?|{_TIME}|\d{{8}}T\d{{4,6}}Z?", re.IGNORECASE
)
BOOLEANS = {"true": 1.0, "false": 0.0}
_DECORATION = "[]{}();,'\"`$€£%*= "


def parse_number(cell: str, decimal_mark: str) -> float | complex | None:
    """Return the value of `cell`, or None if it is no number with this decimal mark."""
    text = (cell if cell.isascii() else cell.translate(_PLAIN_SIGNS)).strip()
    if text.lower() in BOOLEANS:
        return BOOLEANS[text.lower()]
    if _GROUPED[decimal_mark].fullmatch(text):
        text = re.sub(rf"[^\d+\-{decimal_mark}]", "", text)
    if decimal_mark == ",":
        if "." in text or text.endswith(","):
            return None
        text = text.replace(",", ".")
    if "_" in text or text.strip("+-()") in ("j", "J"):  # numbers to Python alone
        return None
    try:
        return float(text)
    except ValueError:
        text = _IMAGINARY_UNIT.sub("j", _FORTRAN_EXPONENT.sub("e", text))
    if " " in text:
        text = _SPACED_SIGN.sub(r"\1", text)
    try:
        # Brackets around a real number are an accountant's minus sign, so they are refused.
        return complex(text.replace("+-", "-")) if "j" in text.lower() else float(text)
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def is_label(cell: str) -> bool:
    """Whether `cell` is text: not a number, even in brackets or a currency, nor a missing one."""
    return not MISSING.fullmatch(cell) and not is_number(cell.strip(_DECORATION))


def is_word(cell: str) -> bool:
    """Whether `cell` is a label that no slip of the finger would make of a number."""
    letters = len(re.findall(r"[^\W\d_]", re.sub(r"(?<=\d)[eE][+-]?\d", "", cell)))
    mistyped = letters <= 2 and re.match(r"[+-]?(?:[.,]?\d|\w+[.,]\d|[Ol][\dO]+$)", cell)
    return is_label(cell) and not mistyped


def is_date(cell: str) -> bool:
    """Whether `cell` is a date, a time or both, in digits."""
    return bool(_DATE.fullmatch(cell))


def is_dash(cell: str) -> bool:
    return bool(cell) and not cell.strip("-\u2013\u2014\u2212")


def is_name(cell: str) -> bool:
    """Whether `cell` can name a column: a word, and no value with a remark, as "about 0.13" is."""
    return is_word(cell) and not re.fullmatch(r"\S+ [+-]?\d*[.,]\d+\S*", cell)
