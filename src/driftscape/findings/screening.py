"""Running the screens in turn, each on what the earlier ones leave, so that one cause gives one finding."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from driftscape.data.chunk import Chunk
from driftscape.data.counts import AlleleCounts
from driftscape.data.finding import Finding
from driftscape.data.panel import Panel
from driftscape.data.relatives import Family, families
from driftscape.findings.axes import leading_axes
from driftscape.findings.drifted import drifted_sites
from driftscape.findings.hybrids import hybrids
from driftscape.findings.linked import Block, linked_blocks
from driftscape.findings.missingness import missingness
from driftscape.sampling.clock import single_threaded_blas
from driftscape.words import listing

_IN_FULL = 3
_screened: WeakKeyDictionary[AlleleCounts, tuple[tuple[Finding, ...], list[Block]]] = WeakKeyDictionary()
_families: WeakKeyDictionary[AlleleCounts, list[Family]] = WeakKeyDictionary()


def screen(data: AlleleCounts) -> tuple[Finding, ...]:
    """All that is found in the data, starting with what reading found. The work is done once for one data set."""
    return (*data.findings, *_screen(data)[0])


def families_of(data: AlleleCounts, panel: Panel | None = None) -> list[Family]:
    """The duplicates and close relatives. The work is done once for one data set."""
    if data not in _families:
        with single_threaded_blas():
            _families[data] = families(data, panel)
    return _families[data]


def without_linked_blocks(data: AlleleCounts) -> AlleleCounts:
    """The data without their linked blocks, with a finding and a warning for each; the same object if there is none."""
    found, blocks = _screen(data)
    if not blocks:
        return data
    set_aside = [block.finding(data.census.loci, set_aside=True) for block in blocks]
    rest = replace(
        data,
        source=partial(_without, data.source, np.concatenate([block.positions for block in blocks])),
        warnings=(*data.warnings, *in_brief(set_aside)),
        findings=(*data.findings, *set_aside),
    )
    _screened[rest] = tuple(finding for finding in found if finding.kind != "linked_block"), []
    _families[rest] = families_of(data)
    return rest


def in_brief(findings: Iterable[Finding]) -> list[str]:
    """The findings as warnings: the first few of each kind in full, and a count of the others."""
    by_kind: dict[str, list[str]] = {}
    for finding in findings:
        by_kind.setdefault(finding.kind, []).append(finding.text)
    warnings = []
    for kind, texts in by_kind.items():
        if len(texts) <= _IN_FULL + 1:
            warnings += texts
        else:
            more = f'There are {len(texts) - _IN_FULL:,} more findings of the kind "{kind}".'
            warnings += [*texts[:_IN_FULL], f"{more} The report and summary.json name them all."]
    return warnings


def _without(source: Callable[[], Iterable[Chunk]], positions: np.ndarray) -> Iterator[Chunk]:
    # By position, since names of loci may repeat.
    before = 0
    for chunk in source():
        kept = ~np.isin(before + np.arange(len(chunk.loci)), positions)
        before += len(chunk.loci)
        if kept.any():
            yield chunk.select_loci(kept)


def _screen(data: AlleleCounts) -> tuple[tuple[Finding, ...], list[Block]]:
    if data not in _screened:
        with single_threaded_blas():
            _screened[data] = _run_screens(data)
    return _screened[data]


def _run_screens(data: AlleleCounts) -> tuple[tuple[Finding, ...], list[Block]]:
    panel = Panel.of(data)
    related, blocks = families_of(data, panel), linked_blocks(data, panel)
    found = [_family_finding(data, family) for family in related]
    found += [block.finding(data.census.loci) for block in blocks]
    kept = np.setdiff1d(np.arange(len(data.samples)), [other for family in related for other in family.members[1:]])
    linked = [position for block in blocks for position in block.positions]
    panel = panel.of_rows(~np.isin(panel.loci, linked)).of_samples(kept)
    if not len(panel.loci):
        return tuple(found), blocks
    names, axes = data.samples.index[kept].map(str).to_numpy(object), leading_axes(panel)
    uneven = missingness(data, names, panel, axes)
    poor = np.isin(names, [name for finding in uneven for name in finding.samples])
    return (*found, *uneven, *drifted_sites(data, kept, panel, poor), *hybrids(names, panel, axes)), blocks


def _family_finding(data: AlleleCounts, family: Family) -> Finding:
    names = tuple(map(str, data.samples.index[sorted(family.members)]))
    if family.duplicates:
        what = "have nearly the same genotype: they are duplicates or clones"
    else:
        what = "are close relatives, such as siblings or parents and their offspring"
    text = f"Samples {listing(names)} {what}. Only one of them shapes a model."
    return Finding("relatives", text, names)
