"""The columns that describe samples: places, times and the rest, under their standard names."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from driftscape.data import limits
from driftscape.data.coordinates import read_coordinates
from driftscape.data.files import InputFile
from driftscape.data.request import Request
from driftscape.data.roles import COORDINATES
from driftscape.data.table import Table, numbers, table_from_frame, with_plain_numbers
from driftscape.data.times import read_times
from driftscape.errors import InputError
from driftscape.words import counted, listing


def sample_index(names: Sequence[str] | np.ndarray, place: str) -> pd.Index:
    """Names as the index of a samples table; they must be there, and all different."""
    index = pd.Index(list(names), name="sample", dtype=object)
    limits.require_at_most(len(index), limits.MAX_SAMPLES, "samples", place)
    if index.has_duplicates:
        repeated = listing(index[index.duplicated()].unique())
        raise InputError(f"{place} names more than one sample {repeated}. Give each its own name.")
    if "" in index:
        raise InputError(f"{place}: sample number {index.get_loc('') + 1} has no name.")
    return index


def named_samples(count: int) -> list[str]:
    """Names for samples that have none."""
    return [f"sample_{number}" for number in range(1, count + 1)]


def unique_names(names: Sequence[str] | np.ndarray) -> list[str]:
    """Tell repeated names apart as ``name``, ``name#2``, ``name#3``."""
    taken, last, unique = set(names), dict[str, int](), []
    for name in names:
        new = name
        while name in last and new in taken:
            last[name] += 1
            new = f"{name}#{last[name]}"
        last.setdefault(name, 1)
        taken.add(new)
        unique.append(new)
    return unique


def label_samples(
    frame: pd.DataFrame, labels: Sequence[str] | np.ndarray, place: str, request: Request
) -> pd.DataFrame:
    """Name the rows, in a format whose labels may be blank or repeated."""
    filled = [label or default for label, default in zip(labels, named_samples(len(labels)), strict=True)]
    names = unique_names(filled)
    repeated = [label for label, name in zip(filled, names, strict=True) if label != name]
    if repeated:
        # Where most labels repeat they name sites. A few repeats are a slip, or one individual typed twice.
        say = request.warn if 4 * len(repeated) <= len(names) else request.note
        say(
            f"{place}: {counted(len(repeated), 'sample')} had a name already used "
            f"({listing(dict.fromkeys(repeated), 3)}) and were kept apart as NAME#2, NAME#3 and so on."
        )
        frame = frame.assign(label=filled)
    return frame.set_axis(sample_index(names, place))


def describe_samples(table: Table, names: Sequence[str] | np.ndarray) -> pd.DataFrame:
    """Interpret a table with one row a sample. Blank coordinates and times are NaN."""
    roles = table.roles
    described: dict[str, np.ndarray] = {**read_coordinates(table, names), **read_times(table)}
    if "time" in described:
        table.request.timed_tables.add(table.name)
    if "population" in roles:
        described["population"] = table.column(roles["population"])
    for role, most in (("ploidy", limits.MAX_PLOIDY), ("pool_size", limits.MAX_COUNT)):
        if role in roles:
            described[role] = column = numbers(table, [table.meant(role)], whole=True)[:, 0]
            for row in np.flatnonzero((column < 1) | (column > most))[:1]:
                raise table.error(row, f'{role} {column[row]:g} of "{names[row]}" is outside 1 to {most:,}.')
    used = {roles[role] for role in (*COORDINATES, "population", "ploidy", "pool_size") if role in roles}
    if "longitude" in described:
        # Eastings and northings stay beside the degrees.
        used -= {roles[role] for role in ("x", "y") if role in roles and roles[role].lower() != role}
    for heading, written in zip(table.headings, table.written, strict=True):
        if written and heading not in used and (heading not in described or heading != roles.get(heading)):
            # These names have a meaning in the data model, which this column was not given.
            reserved = heading in (*COORDINATES, "sample", "time", "population", "ploidy", "pool_size")
            described[f"{heading} as written" if reserved else heading] = with_plain_numbers(table, heading)
    return pd.DataFrame(described, index=range(len(table)))


def find_gaps(samples: pd.DataFrame, distances: np.ndarray | None) -> Iterator[tuple[np.ndarray, str]]:
    """For each column with gaps, a mask of the samples that lack it, and its name."""
    for column in ("longitude", "latitude", "x", "y", "time", "pool_size"):
        if column in samples and (lacking := samples[column].isna().to_numpy()).any():
            yield lacking, column
    if distances is not None and (gaps := np.isnan(distances)).any():
        # Blame the fewest samples: again and again, the one with the most gaps.
        lacking, left = np.zeros(len(gaps), bool), gaps.sum(axis=1)
        partner = samples.index[gaps[left.argmax()].argmax()]
        while left.max() > 0:
            worst = left.argmax()
            lacking[worst] = True
            left -= gaps[worst]
            left[worst] = 0
        yield lacking, f'distance (to "{partner}", for one)'


def settle_columns(samples: pd.DataFrame) -> pd.DataFrame:
    """Give ploidy and pool size their whole-number type; a ploidy with gaps is left out."""
    if "ploidy" in samples and samples["ploidy"].isna().any():
        samples = samples.drop(columns="ploidy")
    return samples.astype({column: np.int64 for column in ("ploidy", "pool_size") if column in samples})


def described_samples(columns: Sequence[pd.DataFrame], names: list[str], file: InputFile) -> pd.DataFrame:
    """Name the samples, and interpret the columns as those of a samples table are."""
    frame = pd.DataFrame(index=range(len(names)))
    if columns := [part.reset_index(drop=True) for part in columns if part.shape[1]]:
        frame = describe_samples(table_from_frame(pd.concat(columns, axis=1), file.name, file.request), names)
    return label_samples(frame, names, file.name, file.request)
