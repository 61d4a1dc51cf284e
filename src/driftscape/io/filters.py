"""Keeping or dropping samples and loci, by name or by the usual filters. Each says how much it removed."""

import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from driftscape.data.chunk import Chunk
from driftscape.data.counts import AlleleCounts
from driftscape.data.files import InputFile
from driftscape.data.names import match_names
from driftscape.data.request import Request, split_names
from driftscape.errors import InputError
from driftscape.words import counted, listing


def filter_data(
    data: AlleleCounts,
    *,
    max_sample_missing: float | None = None,
    max_locus_missing: float | None = None,
    min_maf: float | None = None,
    one_per_contig: bool = False,
) -> AlleleCounts:
    """Apply the filters in the order of the arguments; ``read`` describes them."""
    if max_sample_missing is not None:
        missing = (data.census.loci - data.census.typed_loci) / data.census.loci
        drop = missing > max_sample_missing
        option = f"--max-sample-missing {max_sample_missing:g}"
        if drop.all():
            raise InputError(f"{option} leaves no sample: the most complete is {missing.min():.1%} missing.")
        names = f": {listing(data.samples.index[drop])}" if drop.any() else ""
        data = data.select_samples(~drop).relabelled(f"{option} removed {counted(int(drop.sum()), 'sample')}{names}.")
    if max_locus_missing is not None:
        kept = data.transformed(partial(_complete_enough, most=max_locus_missing))
        data = _counting_loci(data, kept, f"--max-locus-missing {max_locus_missing:g}")
    if min_maf is not None:
        data = _counting_loci(data, data.transformed(partial(_common_enough, least=min_maf)), f"--min-maf {min_maf:g}")
    if one_per_contig:
        if "" in data.census.variable_by_contig:
            raise InputError(f"--one-per-contig needs the contig of every locus of {data.name}. Give --contigs TABLE.")
        data = _counting_loci(data, replace(data, source=partial(_first_variable, data.source)), "--one-per-contig")
    return data.without_empty_samples()


def deep_enough(data: AlleleCounts, least: int) -> AlleleCounts:
    """Take a pool's counts at a locus as missing if they rest on fewer reads."""
    kept = data.transformed(partial(_deep_enough, least=least))
    lost = int(data.census.typed_loci.sum() - kept.census.typed_loci.sum())
    return kept.relabelled(f"--min-depth {least:,} took {counted(lost, 'count')} of a pool at a locus as missing.")


def _deep_enough(chunk: Chunk, least: int) -> Chunk:
    return replace(chunk, counts=chunk.counts * np.repeat(chunk.sizes >= least, chunk.n_alleles, axis=0))


def _counting_loci(before: AlleleCounts, after: AlleleCounts, option: str) -> AlleleCounts:
    total, left = before.census.loci, after.census.loci
    if not left:
        raise InputError(f"{option} leaves none of the {counted(total, 'locus', 'loci')}. Relax it.")
    return after.relabelled(f"{option} removed {total - left:,} of {counted(total, 'locus', 'loci')}.")


def _complete_enough(chunk: Chunk, most: float) -> Chunk:
    return chunk.select_loci((chunk.sizes == 0).mean(axis=1) <= most)


def _common_enough(chunk: Chunk, least: float) -> Chunk:
    copies = chunk.counts.sum(axis=1, dtype=float)
    total, major = (
        np.add.reduceat(copies, chunk.offsets[:-1]),
        np.maximum.reduceat(copies, chunk.offsets[:-1]),
    )
    return chunk.select_loci((total - major) / np.maximum(total, 1e-300) >= least)


def _first_variable(source: Callable[[], Iterable[Chunk]]) -> Iterator[Chunk]:
    seen = set()
    for chunk in source():
        keep = np.zeros(len(chunk.loci), bool)
        for locus in np.flatnonzero(chunk.observed_alleles > 1):
            keep[locus] = chunk.contigs[locus] not in seen
            seen.add(chunk.contigs[locus])
        if keep.any():
            yield chunk.select_loci(keep)


def listed_names(given: Any, known: Collection[str], request: Request) -> list[str]:
    """Names with commas between them, or in a file with one a line, or a collection of either."""
    names = []
    for item in [given] if isinstance(given, str | os.PathLike) else split_names(given):
        text = os.fspath(item)
        if text in known:
            names.append(text)
        elif text.startswith("@") or isinstance(item, os.PathLike) or os.path.isfile(text):  # noqa: PTH113
            lines = (line.strip() for _, line in InputFile(text.removeprefix("@"), request).lines())
            names += [_name_on(line, known) for line in lines if line in known or not line.startswith("#")]
        else:
            names += split_names(text)
    return names


def _name_on(line: str, known: Collection[str]) -> str:
    """The name on a line that may have more: PLINK lists a family first, and vcftools a contig and a position."""
    words = re.split(r"[\s,;]+", line.replace('"', ""))
    readings = (line, line.strip('"'), ":".join(words), "_".join(words), *words[1:2], words[0])
    return next((name for name in readings if name in known), line)


def choose_loci(data: AlleleCounts, request: Request) -> AlleleCounts:
    """Apply --loci, --drop-loci and --drop-contigs."""
    loci = _names(data, "loci") if request.loci is not None or request.drop_loci else {}
    contigs = _names(data, "contigs") if request.drop_contigs else {}
    if request.loci is not None:
        chosen = data.select_loci(listed_names(request.loci, loci, request))
        total = counted(data.census.loci, "locus", "loci")
        data = chosen.relabelled(f"--loci kept {chosen.census.loci:,} of {total}.")
    if request.drop_loci:
        data = _dropped(data, "loci", request.drop_loci, loci, request)
    if request.drop_contigs:
        if set(contigs) == {""}:
            raise InputError(f"--drop-contigs needs the contig of each locus of {data.name}. Give --contigs TABLE.")
        data = _dropped(data, "contigs", request.drop_contigs, contigs, request)
    return data


def _names(data: AlleleCounts, attribute: str) -> dict[str, None]:
    return dict.fromkeys(name for chunk in data.chunks() for name in getattr(chunk, attribute))


def _dropped(data: AlleleCounts, attribute: str, given: Any, known: Collection[str], request: Request) -> AlleleCounts:
    """The data without the loci whose name, or contig, is among those given."""
    option, names = f"--drop-{attribute}", listed_names(given, known, request)
    if attribute == "contigs":
        spelt = {_chromosome(contig): contig for contig in known}
        names = [name if name in known else spelt.get(_chromosome(name), name) for name in names]
    _report_unknown(option, names, [name for name in names if name not in known], known, request)
    left = data.transformed(partial(_without_loci, attribute=attribute, names=frozenset(names)))
    if not left.census.loci:
        raise InputError(f"{option} leaves no locus of {data.name}.")
    total = counted(data.census.loci, "locus", "loci")
    return left.relabelled(f"{option} removed {data.census.loci - left.census.loci:,} of {total}.")


def _chromosome(contig: str) -> str:
    """One spelling for X and chrX, and for chrM and MT."""
    return re.sub(r"^m$", "mt", contig.casefold().removeprefix("chr"))


def _without_loci(chunk: Chunk, attribute: str, names: frozenset[str]) -> Chunk:
    return chunk.select_loci(np.array([name not in names for name in getattr(chunk, attribute)], bool))


class SamplesToDrop:
    """The names of --drop-samples. They may be those of pools, so they are looked for before and after pooling."""

    def __init__(self, data: AlleleCounts, request: Request) -> None:
        self._request, self._known = request, dict.fromkeys(data.samples.index)
        self._names = listed_names(request.drop_samples, self._known, request)
        self._unseen = list(dict.fromkeys(self._names))

    def spared(self, data: AlleleCounts) -> np.ndarray:
        """Mark the samples that are not to be dropped."""
        keep = np.ones(len(data.samples), bool)
        rows = match_names(self._unseen, list(data.samples.index))[0]
        keep[rows[rows >= 0]] = False
        self._unseen = [name for name, row in zip(self._unseen, rows, strict=True) if row < 0]
        if not keep.all():
            dropped = data.samples.index[~keep]
            self._request.note(f"--drop-samples removed {counted(len(dropped), 'sample')}: {listing(dropped)}.")
        return keep

    def report_unknown(self) -> None:
        """Warn of the names that were never found, or stop if none was."""
        _report_unknown("--drop-samples", self._names, self._unseen, self._known, self._request)


def _report_unknown(
    option: str, names: list[str], unknown: list[str], known: Collection[str], request: Request
) -> None:
    if not unknown:
        return
    problem = f"{option}: the data have no {listing(unknown)}; they have {listing(known, 3)}."
    if set(unknown) == set(names):
        raise InputError(f"{problem} Give names with commas between them, or a file with one a line.")
    request.warn(problem)
