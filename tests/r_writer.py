"""R objects that rdata cannot write, serialised as the manual "R Internals" describes."""

import struct
from dataclasses import dataclass

import numpy as np

NULL, SYMBOL, PAIR, CLOSURE, GLOBAL = 254, 1, 2, 3, 253
TEXT, INTEGERS, REALS, STRINGS, LIST, RAW, S4 = 9, 13, 14, 16, 19, 24, 25
IS_OBJECT, HAS_ATTRIBUTES, HAS_TAG, UTF8 = 1 << 8, 1 << 9, 1 << 10, 8 << 12
NA = -(2**31)
FUNCTION, COMPILED = object(), object()
CODE, CALL, REPEATED, REPEAT, CALL_WITH_ATTRIBUTES, BASE = 21, 6, 244, 243, 240, 250


@dataclass
class Object:
    """A value with attributes; an S4 object if the value is None."""

    value: object
    attributes: dict


def integers(*numbers):
    return struct.pack(f">{len(numbers)}i", *numbers)


def string(text):
    return integers(TEXT, -1) if text is None else integers(TEXT | UTF8, len(text.encode())) + text.encode()


def pairs(named):
    tagged = (integers(PAIR | HAS_TAG, SYMBOL) + string(name) + serialised(part) for name, part in named.items())
    return b"".join(tagged) + integers(NULL)


def serialised(value, flags=0):
    if value is FUNCTION:
        return integers(CLOSURE | HAS_TAG, GLOBAL, NULL, NULL)
    if value is COMPILED:
        # Its constants are a call that has attributes and is used twice, and the code of an inner function.
        call = integers(REPEATED, 0, CALL_WITH_ATTRIBUTES) + pairs({"srcref": [1]}) + integers(NULL, 0, NULL, 0, NULL)
        inner = integers(CODE) + serialised([12, 1]) + integers(1, REPEAT, 0)
        return integers(CLOSURE | HAS_TAG, BASE, NULL, CODE, 2) + serialised([12, 1]) + integers(2) + call + inner
    if isinstance(value, dict):
        value = Object(tuple(value.values()), {"names": list(value)})
    if isinstance(value, Object):
        flags = HAS_ATTRIBUTES | (IS_OBJECT if "class" in value.attributes else 0)
        start = integers(S4 | flags) if value.value is None else serialised(value.value, flags)
        return start + pairs(value.attributes)
    if value is None:
        return integers(NULL)
    if isinstance(value, bytes):
        return integers(RAW | flags, len(value)) + value
    if isinstance(value, tuple):
        return integers(LIST | flags, len(value)) + b"".join(map(serialised, value))
    if any(isinstance(cell, str) or cell is None for cell in value):
        return integers(STRINGS | flags, len(value)) + b"".join(map(string, value))
    if any(isinstance(cell, float) for cell in value):
        return integers(REALS | flags, len(value)) + struct.pack(f">{len(value)}d", *value)
    return integers(INTEGERS | flags, len(value), *value)


START = b"X\n" + integers(2, 0x40300, 0x20300)


def rds(path, value):
    path.write_bytes(START + serialised(value))
    return path


def rda(path, **objects):
    path.write_bytes(b"RDX2\n" + START + pairs(objects))
    return path


def frame(columns, rows=None):
    rows = rows or [NA, -len(next(iter(columns.values())))]
    return Object(tuple(columns.values()), {"names": list(columns), "row.names": rows, "class": ["data.frame"]})


def matrix(rows, headings=None):
    attributes = {"dim": [len(rows), len(rows[0])], **({"dimnames": (None, headings)} if headings else {})}
    return Object([cell for column in zip(*rows, strict=True) for cell in column], attributes)


def genlight(panel):
    ploidy, individuals = panel.calls.shape[2], []
    for dosages, calls in zip(panel.counts(1), panel.calls, strict=True):
        bits = (sum(1 << int(locus) for locus in np.flatnonzero(dosages > copy)) for copy in range(ploidy))
        slots = {
            "snp": tuple(number.to_bytes(-(-len(dosages) // 8), "little") for number in bits),
            "NA.posi": (np.flatnonzero(calls[:, 0] < 0) + 1).tolist(),
            "ploidy": [ploidy],
        }
        individuals.append(Object(None, {**slots, "class": ["SNPbin"]}))
    rows = range(len(panel.names))
    slots = {
        "gen": tuple(individuals),
        "n.loc": [len(panel.loci)],
        "ind.names": panel.names,
        "loc.names": panel.loci,
        "pop": Object(panel.populations, {"levels": ["P1", "P2"], "class": ["factor"]}),
        "other": {"latlon": frame({"lat": [50.0 + row for row in rows], "lon": [10.0 + row for row in rows]})},
    }
    return Object(None, {**slots, "class": ["genlight"]})
