"""Objects out of R's .rda, .RData and .rds files. No R is needed, and nothing in a file is run.

rdata parses them, taught here the raw vectors in which genlight packs its genotypes. Its own conversion stops
at a saved function and flattens a matrix of text, so the few kinds of value that hold data are converted here.
"""

import re
import struct
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from rdata.conversion import convert_char
from rdata.parser import DEFAULT_ALTREP_MAP, RObject, RObjectType, parse_data
from rdata.parser._parser import parse_r_object_info
from rdata.parser._xdr import ParserXDR

from driftscape.data.files import InputFile
from driftscape.data.roles import role_of
from driftscape.errors import InputError
from driftscape.words import listing

_NUMBERS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.RAW)
_EMPTY_SLOT = "\x01NULL\x01"
_NOTHING = RObject(parse_r_object_info(RObjectType.NILVALUE.value), None, None)
_MARKERS = (250, 252)
"""R's base namespace and its unbound value, which a function may bring along. Nothing follows their codes."""
_PAIRS_WITH_ATTRIBUTES = (RObjectType.ATTRLANG.value, RObjectType.ATTRLIST.value)
_PAIRS_IN_CODE = (RObjectType.LANG.value, RObjectType.LIST.value, RObjectType.BCREPDEF.value, *_PAIRS_WITH_ATTRIBUTES)

_MAGIC = re.compile(rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|A\r?\n[23]\r?\n\d{5,}\r?\n")


@dataclass(frozen=True)
class NotData:
    """Stands in for a function, an environment or the like."""

    kind: str


def parse(content: bytes, encoding: str) -> Any:
    """The object of an rds file, or the objects of an rda file by name."""
    is_workspace = content.startswith(b"RD")
    body = memoryview(content)[5 if is_workspace else 0 :]
    if body[:2] == b"X\n":
        parser = _Parser(body[2:])
        parsed = parser.parse_all()
        parser.check_complete()
    else:
        parsed = parse_data(content, extension=".rda" if is_workspace else ".rds")
    return _Converter(encoding).convert(parsed.object)


class _Parser(ParserXDR):
    def __init__(self, data: memoryview) -> None:
        super().__init__(data, expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP)
        self.strings: dict[tuple[int, bytes | None], RObject] = {}

    def parse_int(self) -> int:
        return int(struct.unpack(">i", self.file.read(4))[0])

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: int | None = None
    ) -> RObject:
        start = self.file.tell()
        flags = self.parse_int() if info_int is None else 0
        if flags & 0xFF == RObjectType.CHAR.value:
            # Genotypes repeat, so each distinct text is kept once.
            length = self.parse_int()
            key = flags, self.parse_string(length) if length >= 0 else None
            if key not in self.strings:
                self.strings[key] = RObject(parse_r_object_info(flags), key[1], None)
            return self.strings[key]
        if flags & 0xFF == RObjectType.RAW.value:
            info = parse_r_object_info(flags)
            value = np.frombuffer(self.parse_string(self.parse_int()), np.uint8)
            attributes = self.parse_R_object(reference_list, bytecode_rep_list) if info.attributes else None
            return RObject(info, value, attributes)
        if flags in _MARKERS:
            return _NOTHING
        self.file.seek(start)
        return super().parse_R_object(reference_list, bytecode_rep_list, info_int)

    def _parse_bytecode(self, reference_list: Any, bytecode_rep_list: Any = None) -> tuple[RObject, list[RObject]]:
        """Pass over a compiled function, as R's serialize.c lays it out. rdata loses its place in some."""
        self.parse_int()
        waiting = 0
        kind = RObjectType.BCODE.value
        while True:
            if kind == RObjectType.BCODE.value:
                self.parse_R_object(reference_list)
                waiting += self.parse_int()  # its constants
            elif kind == RObjectType.BCREPREF.value:
                self.parse_int()
            elif kind in _PAIRS_IN_CODE:
                if kind == RObjectType.BCREPDEF.value:
                    _, kind = self.parse_int(), self.parse_int()
                if kind in _PAIRS_WITH_ATTRIBUTES:
                    self.parse_R_object(reference_list)
                self.parse_R_object(reference_list)
                waiting += 2  # after its tag come its head and its tail
            else:
                self.parse_R_object(reference_list)
            if waiting <= 0:
                return _NOTHING, []
            waiting, kind = waiting - 1, self.parse_int()


class _Converter:
    def __init__(self, encoding: str) -> None:
        self.encoding = encoding
        self.texts: dict[int, str | None] = {}

    def convert(self, node: RObject | None) -> Any:
        if node is None or node.info.type == RObjectType.NILVALUE:
            return None
        kind = node.info.type
        if kind == RObjectType.REF:
            return self.convert(node.referenced_object)
        if kind == RObjectType.SYM:
            name = self._text(node.value)
            return None if name == _EMPTY_SLOT else name
        if kind == RObjectType.LIST:
            return dict(self._pairs(node))
        if kind not in (*_NUMBERS, RObjectType.STR, RObjectType.VEC, RObjectType.S4):
            return NotData("a function" if kind == RObjectType.CLO else "a part of a program")
        attributes = self.convert(node.attributes) or {}
        try:
            return self._data(node, attributes)
        except (ValueError, TypeError, KeyError, IndexError, OverflowError):
            # One odd object in a workspace must not keep the others from being read.
            return NotData("an object of a kind that is not read")

    def _data(self, node: RObject, attributes: dict[str, Any]) -> Any:
        if node.info.type == RObjectType.S4:
            return attributes
        if node.info.type == RObjectType.VEC:
            return _list([self.convert(part) for part in node.value], attributes)
        if node.info.type == RObjectType.STR:
            return _vector(np.array([self._text(part) for part in node.value], object), attributes)
        return _vector(node.value, attributes)

    def _pairs(self, node: RObject) -> Iterator[tuple[str, Any]]:
        while node.info.type == RObjectType.LIST:
            yield str(self.convert(node.tag)), self.convert(node.value[0])
            node = node.value[1]

    def _text(self, node: RObject) -> str | None:
        if id(node) not in self.texts:
            text = convert_char(node, default_encoding=self.encoding)
            self.texts[id(node)] = text.decode("cp1252", "replace") if isinstance(text, bytes) else text
        return self.texts[id(node)]


def _classes(attributes: dict[str, Any]) -> list[str]:
    return list(np.ravel(attributes.get("class", [])))


def _vector(values: np.ndarray, attributes: dict[str, Any]) -> Any:
    classes = _classes(attributes)
    if "factor" in classes:
        levels = np.array([*attributes["levels"], None], object)
        return pd.Categorical(levels[np.ma.filled(values, 0) - 1], pd.unique(levels[pd.notna(levels)]))
    if "Date" in classes or "POSIXct" in classes:
        return _dates(values, "D" if "Date" in classes else "s", np.ravel(attributes.get("tzone", ""))[0])
    if "dim" not in attributes:
        return values
    values = values.reshape(tuple(attributes["dim"]), order="F")
    labels = attributes.get("dimnames")
    if labels is None:
        return values
    labels = labels.values() if isinstance(labels, dict) else labels
    coordinates = {f"dim_{axis}": names for axis, names in enumerate(labels) if names is not None}
    return xr.DataArray(values, coordinates, [f"dim_{axis}" for axis in range(values.ndim)])


def _dates(values: np.ndarray, unit: Any, zone: str | None) -> np.ndarray:
    numbers = np.ma.filled(values.astype(float), np.nan)
    moments = pd.to_datetime(np.where(np.isfinite(numbers), numbers, np.nan), unit=unit, utc=True)
    if unit == "s":
        # Without a zone, R shows the day on the computer's own clock.
        moments = moments.tz_convert(f"dateutil/{zone or ''}")
    return moments.strftime("%Y-%m-%d").to_numpy(object, na_value=None)


def _list(parts: list[Any], attributes: dict[str, Any]) -> Any:
    names = attributes.get("names")
    if "data.frame" in _classes(attributes):
        return _frame(parts, names, attributes["row.names"])
    if names is None or len(set(names)) < len(names):
        return parts
    return dict(zip(map(str, names), parts, strict=True))


def _frame(parts: list[Any], names: Any, rows: np.ndarray) -> pd.DataFrame:
    # R stores its automatic row names, 1 to n, as NA and the number n.
    automatic = np.ma.is_masked(rows)
    index = pd.RangeIndex(1, abs(rows[1]) + 1) if automatic else pd.Index(np.asarray(rows))
    headings, columns = [], []
    for name, part in zip(range(len(parts)) if names is None else names, parts, strict=True):
        # A column that is itself a list or a matrix, such as a geometry, holds no cells of a table.
        if getattr(part, "ndim", 0) == 1:
            headings.append(name)
            columns.append(np.ma.filled(part.astype(float), np.nan) if np.ma.is_masked(part) else part)
    return pd.DataFrame(dict(enumerate(columns)), index).set_axis(headings, axis=1)


def is_r_file(file: InputFile) -> bool:
    """Whether the file starts as R's do, once unpacked."""
    return bool(_MAGIC.match(file.start))


def load_objects(file: InputFile) -> dict[str, Any]:
    """The objects in a file by name; only the one asked for, if the path ends in ``::NAME``."""
    content = file.content()
    try:
        with warnings.catch_warnings(action="ignore"):
            value = parse(content, file.request.encoding or "utf-8")
    except (NotImplementedError, RecursionError, KeyError) as error:
        raise InputError(
            f"{file.name} is an R file with a kind of object that is not read ({str(error)[:80]}). "
            "In R, save only the data, with saveRDS."
        ) from None
    except Exception as error:  # rdata raises whatever its parsing runs into.
        raise InputError(
            f"{file.name} cannot be read as R data ({type(error).__name__}: {str(error)[:80]}). "
            "Is it cut short or damaged? If not, save only the data, with saveRDS."
        ) from None
    objects = members(value) if content.startswith(b"RD") else {file.plain_path.stem: value}
    if file.item is None:
        return objects
    inner = {name: part for value in objects.values() for name, part in members(value).items()} | objects
    if file.item not in inner:
        raise InputError(f'{file.name} has no object "{file.item}"; it has {listing(inner, 20)}.')
    return {file.item: inner[file.item]}


def only_object(file: InputFile, objects: dict[str, Any], tests: Sequence[Callable[[Any], Any]], kind: str) -> Any:
    """The one object that passes the first test that any passes. If there are several, the user must choose."""
    names = next(filter(None, ([name for name, value in objects.items() if test(value)] for test in tests)), [])
    if len(names) > 1:
        raise InputError(f"{file.name} holds {listing(names, 12)}. Choose one, as in {file.name}::{names[0]}.")
    if names:
        return objects[names[0]]
    inner = (pair for value in objects.values() for pair in members(value).items())
    parts = [name for name, part in inner if any(test(part) for test in tests)]
    found = "; ".join(f'"{name}" is {_kind(value)}' for name, value in list(objects.items())[:8])
    cure = "Save the data from R as a table, or pass arrays to AlleleCounts.from_arrays in Python."
    if parts:
        cure = f"Pick one of the parts {listing(parts, 12)}, as in {file.name}::{parts[0]}."
    raise InputError(f"{file.name} holds no {kind}: {found or 'it is empty'}. {cure}")


def _kind(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"an object of class {np.ravel(value['class'])[0]}" if "class" in value else "a list"
    if hasattr(value, "dtype"):
        cells = "numbers" if value.dtype.kind in "fiub" else "text"
        return f"{'a vector' if value.ndim == 1 else 'an array'} of {cells}"
    return getattr(value, "kind", "a list" if value else "empty")


def members(value: Any) -> dict[str, Any]:
    """The parts of a named list, or the slots of an S4 object, without those that are NULL."""
    parts = value if isinstance(value, Mapping) else {}
    return {name: part for name, part in parts.items() if part is not None}


def is_lines(value: Any) -> bool:
    """Whether the object could be the lines of a file: strings, of which some have several words."""
    is_text = isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype == object and len(value) > 1
    return is_text and any(re.search(r"\S[\s,;]+\S", line or "") for line in value)


def is_tabular(value: Any) -> bool:
    """Whether the object is a data frame or a matrix."""
    return getattr(value, "ndim", 0) == 2


def as_floats(value: Any) -> np.ndarray:
    """A vector or matrix as floats, with NaN for NA."""
    if isinstance(value, pd.DataFrame):
        return value.to_numpy(dtype=float, na_value=np.nan)
    return np.ma.filled(
        np.ma.asarray(getattr(value, "data", value) if hasattr(value, "coords") else value, dtype=float),
        np.nan,
    )


def dimension_names(value: Any, axis: int) -> list[str] | None:
    """The row or column names of a matrix or data frame, if it has any but R's automatic 1 to n."""
    if isinstance(value, pd.DataFrame):
        labels = value.axes[axis]
        automatic = pd.api.types.is_integer_dtype(labels) and (
            axis == 1 or list(labels) == [*range(1, len(labels) + 1)]
        )
        return None if automatic else [str(label) for label in labels]
    if hasattr(value, "coords") and value.dims[axis] in value.coords:
        return [str(label) for label in value.coords[value.dims[axis]].to_numpy()]
    return None


def as_frame(value: Any) -> pd.DataFrame:
    """A data frame or a matrix as a DataFrame, with its row names as the index."""
    rows = dimension_names(value, 0)
    if not isinstance(value, pd.DataFrame):
        cells = as_floats(value) if value.dtype.kind in "fiub" else np.asarray(value)
        return pd.DataFrame(cells, index=rows, columns=dimension_names(value, 1))
    # Beside a column of names, numbers are only what is left of the numbering after rows were chosen.
    named = any(role_of(str(heading)) in ("sample", "locus") for heading in value.columns)
    if rows is None or (named and all(map(str.isdecimal, rows))):
        return value.reset_index(drop=True)
    return value.set_axis(rows)
