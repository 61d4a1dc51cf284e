"""Numbers, degrees and dates as people and spreadsheets write them."""

import calendar
import datetime
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?") for mark, other in (",.", ".,")}
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW])?\s*([-+])?{_PART}\s*(?:(?:[°º˚d:]|deg|\s)\s*"
    rf"(?:{_PART}\s*(?:(?:['\u2032\u2019\u00b4m:]|\s)\s*"
    rf"(?:{_PART}\s*(?:[\"\u2033\u201d]|['\u2032\u2019\u00b4]{{2}}|(?<=\d)s(?=\s*[NSEW])|(?<=m\d\d)s)?)?)?)?)?\s*([NSEWnsew])?"
)
_BETWEEN_ANGLES = (r"\s*[;/]\s*|,\s+", ",", r"\s+", r"(?<=[NSEW])\s+(?=\d)", r"\s+(?=[NSEW]\s*\d)")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SLASHED = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4})(?:[T ].*)?")


def _tidy(cell: str) -> str:
    return cell.replace("\u2212", "-").replace("\u2013", "-").removeprefix("'")


def is_number(cell: str) -> bool:
    """Whether a cell is a number or an angle, in any notation."""
    cell = _tidy(cell)
    if _PLAIN.fullmatch(cell.replace(",", ".")) or any(form.fullmatch(cell) for form in _GROUPED.values()):
        return True
    # "N215" and "12S" are more often names than angles.
    return bool(_ANGLE.fullmatch(cell)) and not cell.isalnum()


def shown_marks(cells: Iterable[str]) -> Iterator[str]:
    """The decimal mark of each number that can be read in only one way, unlike 1,234."""
    for cell in map(_tidy, cells):
        if (marks := re.findall(r"[.,]", cell)) and is_number(cell):
            if len(marks) > 1:
                yield marks[-1] if marks[0] != marks[-1] else {".": ",", ",": "."}[marks[0]]
            elif not _GROUPED[marks[0]].fullmatch(cell):
                yield marks[0]


def plain_number(cell: str, mark: str) -> str:
    """A number with that decimal mark and perhaps thousands separators, as Python writes it. Raises ValueError."""
    cell = re.sub(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))", "", _tidy(cell))
    group = "," if mark == "." else "."
    if _GROUPED[group].fullmatch(cell):
        cell = cell.replace(group, "")
    cell = cell.replace(mark, ".")
    if not _PLAIN.fullmatch(cell) or abs(float(cell)) == float("inf"):
        raise ValueError("is not a number.")
    return cell


def parse_number(cell: str, mark: str = ".") -> float:
    return float(plain_number(cell, mark))


def parse_degrees(cell: str, hemispheres: str) -> float:
    """Decimal degrees, or degrees, minutes and seconds; ``hemispheres`` is "NS" or "EW"."""
    cell = _tidy(cell)
    if _PLAIN.fullmatch(plain := cell.replace(",", ".")):
        return float(plain)
    angle = _ANGLE.fullmatch(cell)
    if angle is None or (angle[1] and angle[6]):
        raise ValueError(
            "is not in degrees. Write it as -12.5, 12.5 S or 12°30'S, or give `--skip-invalid` if it marks a gap."
        )
    letter = (angle[1] or angle[6] or "").upper()
    if letter not in hemispheres:
        raise ValueError(f"has the hemisphere {letter}. Are the two columns swapped? Name them with `--columns`.")
    if angle[2] == "-" and letter == hemispheres[0]:
        raise ValueError(f"is both negative and {letter}.")
    parts = [float(part.replace(",", ".")) for part in angle.group(3, 4, 5) if part]
    if max(parts[1:], default=0) > 60 or not all(part.is_integer() for part in parts[:-1]):
        raise ValueError("has minutes or seconds that do not fit.")
    size = sum(part / 60**index for index, part in enumerate(parts))
    return -size if angle[2] == "-" or letter == hemispheres[1] else size


def split_place(cell: str, latitude_first: bool) -> tuple[str, str]:
    """Longitude and latitude from a cell such as "50.1 N 10.2 W". One that cannot be split is returned twice."""
    text = re.sub(r"^(?:POINT)?\s*[(\[]\s*|\s*[)\]]$", "", cell)
    for separator in _BETWEEN_ANGLES:
        parts = re.split(separator, text)
        if len(parts) == 2 and all(_ANGLE.fullmatch(_tidy(part)) for part in parts):
            first, second = parts
            if re.search("[NSEW]", first):
                latitude_first = bool(re.search("[NS]", first))
            return (second, first) if latitude_first else (first, second)
    return cell, cell


def date_order(cells: Iterable[str]) -> str | None:
    """Whether these dates are "dmy" or "mdy", or None if 01/02/2024 could be either."""
    dates = [found for cell in cells if (found := _SLASHED.fullmatch(cell))]
    if any(int(date[1]) > 12 or date[2] == "." for date in dates):
        return "dmy"
    if any(int(date[3]) > 12 for date in dates):
        return "mdy"
    return None if any(int(date[1]) != int(date[3]) for date in dates) else "dmy"


def parse_date(cell: str, order: str | None) -> float:
    """A date as a year with its fraction. A month stands for its 15th day. Raises ValueError."""
    if re.fullmatch(r"\d{4}([.,]\d+)?", cell):
        return float(cell.replace(",", "."))
    if re.fullmatch(r"\d{5}", cell):
        # A spreadsheet's serial number of days.
        cell = (datetime.date(1899, 12, 30) + datetime.timedelta(int(cell))).isoformat()
    month_name = re.search(rf"\b({'|'.join(_MONTHS)})[a-z]*", cell.lower())
    if iso := re.fullmatch(r"(\d{4})(?:[-/.](\d\d?)(?:[-/.](\d\d?))?|(\d\d)(\d\d))(?:[T ].*)?", cell):
        year, month, day = int(iso[1]), int(iso[2] or iso[4]), int(iso[3] or iso[5] or 15)
    elif slashed := _SLASHED.fullmatch(cell):
        if order is None:
            raise ValueError("could have the day or the month first. Give `--date-order dmy` or mdy.")
        day, month, year = map(int, slashed.group(1, 3, 4) if order == "dmy" else slashed.group(3, 1, 4))
    elif month_name and (named := re.fullmatch(r"\D*(?:(\d\d?)\D+)?(\d{4})", cell)):
        year, month, day = int(named[2]), _MONTHS.index(month_name[1]) + 1, int(named[1] or 15)
    else:
        raise ValueError("is not a date with a four-digit year. Write it as 2024-02-01.")
    try:
        days = datetime.date(year, month, day).timetuple().tm_yday - 1
    except ValueError:
        raise ValueError("is not a day of the calendar.") from None
    return year + days / (365 + calendar.isleap(year))


@dataclass(frozen=True)
class TimeScale:
    """The ``heading`` of the user's times, and how many of their unit a generation is; negative if they count back."""

    heading: str = "time"
    per_generation: float = 1.0

    def number(self, generations: float) -> str:
        return f"{generations * self.per_generation + 0.0:.7g}"

    def label(self, generations: float) -> str:
        """A time with its heading.

        >>> TimeScale("year", 0.5).label(4042)
        'year 2021'
        """
        return f"{self.heading} {self.number(generations)}"
