"""Histories drawn at random, whose truth is known by construction.

A seed draws a kind of structure and all its details: the habitat, the number of populations and their FST, deme sizes,
an expansion, a contact zone, families, migrants, selfing, the sampling design, and the markers.
"""

from dataclasses import dataclass, field

import numpy as np
from scenarios import N, Scenario, _demography, _drift_time, _grid, _haplotypes, _merge

KINDS = {"none": 0.12, "sites": 0.12, "connected": 0.38, "populations": 0.38}
MARKERS = {"many SNPs": 0.6, "SNP panel": 0.25, "microsatellites": 0.15}


@dataclass
class Plan:
    """Demes and samples, before any genes. ``sources`` gives each sample's chance of a gene copy from some demes."""

    demography: object
    places: np.ndarray
    sources: list[dict[int, float]]
    groups: np.ndarray
    about: dict = field(default_factory=dict)


@dataclass
class History:
    """The data, the ``kind`` of their structure, how many ``populations`` that has, and what else was drawn."""

    scenario: Scenario
    kind: str
    populations: int
    about: dict


def _pick(rng, shares):
    return str(rng.choice(list(shares), p=list(shares.values())))


def _between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _neighbours(points):
    return np.isclose(np.linalg.norm(points[:, None] - points, axis=2), 1)


def _river(rng):
    points, links = [np.zeros(2)], []

    def reach(parent, angle, forks):
        for _ in range(rng.integers(3, 6)):
            points.append(points[parent] + [np.sin(angle), np.cos(angle)])
            links.append((parent, len(points) - 1))
            parent = len(points) - 1
        for turn in (-1, 1) if forks else ():
            reach(parent, angle + turn * rng.uniform(0.25, 0.45) * forks, forks - 1)

    reach(0, 0.0, rng.integers(1, 3))
    joined = np.zeros((len(points),) * 2, bool)
    joined[tuple(np.transpose(links))] = True
    return np.array(points), joined | joined.T


def _habitat(rng):
    """A shape's name, its demes, and which of them exchange migrants."""
    shape = str(rng.choice(["square", "strip", "coast", "ring", "river", "horseshoe", "lake"]))
    if shape == "river":
        return shape, *_river(rng)
    if shape in ("coast", "ring"):
        count = rng.integers(18, 32)
        angles = np.arange(count) / count * (2 * np.pi if shape == "ring" else rng.uniform(0.3, 4))
        points = np.column_stack([np.sin(angles), np.cos(angles)]) / (2 * np.sin(angles[1] / 2))
        return shape, points, _neighbours(points)
    columns, rows = (rng.integers(10, 16), rng.integers(2, 5)) if shape == "strip" else rng.integers(6, 9, 2)
    x, y = _grid(columns, rows)
    inner = (x >= 2) & (x < columns - 2) & (y >= 2)
    gone = {"horseshoe": inner, "lake": inner & (y < rows - 2)}.get(shape, x < 0)
    points = np.column_stack([x, y])[~gone].astype(float)
    return shape, points, _neighbours(points)


def _design(rng, demes, total):
    """The deme of each sample: one each where they can, or else at sites of even or uneven size."""
    each = int(rng.choice([1, 2, 3, 4, 6]))
    sites = np.sort(rng.choice(demes, int(np.clip(total // each, min(3, len(demes)), len(demes))), replace=False))
    each = max(each, round(0.6 * total / len(sites)))
    return sites.repeat(rng.integers(1, 2 * each, len(sites)) if rng.random() < 0.4 else each)


def _settle(rng, demography, joined):
    """Found each deme from a neighbour, outwards from the first, not long ago."""
    steps, parents = {0: 0}, {}
    while frontier := [(a, b) for a in steps for b in np.flatnonzero(joined[a]).tolist() if b not in steps]:
        parent, deme = min(frontier, key=lambda link: steps[link[0]] + rng.random())
        steps[deme], parents[deme] = steps[parent] + 1, parent
    founders, since, last = rng.integers(8, 30), rng.uniform(20, 80), max(steps.values())
    for deme in sorted(parents, key=lambda deme: -steps[deme]):
        founded = since + 5 * (last - steps[deme])
        demography.add_population_parameters_change(founded - 1, initial_size=founders, population=deme)
        _merge(demography, founded, [deme], parents[deme], N)
    demography.add_population_parameters_change(since + 5 * last + 1, initial_size=20 * N, population=0)


def _at_home(demography, points, demes, groups, **about):
    return Plan(demography, points[demes], [{int(deme): 1.0} for deme in demes], groups, about)


def _one_pool(rng, total, weak):
    sites = _design(rng, np.arange(total), total)
    return Plan(_demography([N]), rng.uniform(0, 10, (total, 2))[sites], [{0: 1.0}] * len(sites), 0 * sites)


def _islands(rng, total, weak):
    count, fst = rng.integers(4, 15), _between(rng, *((0.03, 0.1) if weak else (0.008, 0.08)))
    sizes = N * np.exp(rng.normal(0, rng.choice([0, 0.4]), count))
    rate = (1 / fst - 1) * (count - 1) / count / (4 * N)
    demes = np.arange(count).repeat(max(5, total // count) + rng.integers(0, 3, count))
    demography = _demography(sizes, (1 - np.eye(count)) * rate / (count - 1))
    return _at_home(demography, rng.uniform(0, 10, (count, 2)), demes, demes, fst=fst)


def _connected(rng, total, weak):
    shape, points, joined = _habitat(rng)
    line = shape in ("coast", "ring", "river")
    nm = _between(rng, 1.5, 4 if weak else 12) * (2.5 if line else 1)
    rates, twist = joined * nm / ((2 if line else 4) * N), _pick(rng, {"": 0.6, "expansion": 0.2, "field": 0.2})
    if twist == "field":
        wave = np.sin(points @ rng.normal(0, 0.5, (2, 3)) + rng.uniform(0, 7, 3)).sum(axis=1) * 0.5
        rates = rates * np.exp((wave[:, None] + wave) / 2)
    spread = float(rng.choice([0, 0, 0.4, 0.7]))
    demography = _demography(N * np.exp(rng.normal(0, spread, len(points))), rates)
    if twist == "expansion":
        _settle(rng, demography, joined)
    demes = _design(rng, np.arange(len(points)), total)
    return _at_home(demography, points, demes, 0 * demes, shape=shape, nm=nm, twist=twist, spread=spread)


def _populations(rng, total, weak):
    layout = _pick(rng, {"apart": 0.4, "gradients inside": 0.25, "contact": 0.2, "together": 0.15})
    count = int(rng.integers(2, {"apart": 7, "contact": 4}.get(layout, 5)))
    inside = layout == "gradients inside" or (layout == "contact" and count == 2 and rng.random() < 0.5)
    fst = _between(rng, 0.15 if inside or weak else 0.1 if layout == "contact" else 0.03, 0.4)
    x, y = _grid(*((8, 2) if layout == "contact" else (3, 4)))
    patch = np.column_stack([x, y]).astype(float)
    each = len(patch) if inside else 1
    within = _neighbours(patch) * rng.uniform(3, 10) / (4 * N) if inside else np.zeros((1, 1))
    sizes = N * np.exp(rng.normal(0, rng.choice([0, 0.4]), count)).repeat(each)
    demography, depth = _demography(sizes, np.kron(np.eye(count), within)), _drift_time(fst, each * N)
    for late in range(count - 1, 0, -1):  # each joins an earlier one, no later than those before it do
        into = int(rng.integers(late))
        _merge(demography, depth, range(late * each, (late + 1) * each), into * each, sizes[into * each])
        depth *= rng.choice([1.0001, rng.uniform(1.2, 2.5)])
    _merge(demography, depth, range(each), 0, each * N)
    about = {"layout": layout, "fst": fst, "inside": inside}
    if layout == "contact":
        sites = _design(rng, np.arange(len(patch)), total)
        while len(np.unique(x[sites])) < 7:
            sites = _design(rng, np.arange(len(patch)), total)
        borders, width = 8 * np.arange(1, count) / count - 0.5, rng.uniform(1.5, 4.5 if count == 2 else 2)
        beyond = np.clip(0.5 + (x[sites, None] - borders) / width, 0, 1)
        w = -np.diff(np.column_stack([np.ones(len(sites)), beyond, np.zeros(len(sites))]), axis=1)
        sources = [
            {k * each + inside * int(site): share for k, share in enumerate(own) if share > 0}
            for site, own in zip(sites, w, strict=True)
        ]
        return Plan(demography, patch[sites], sources, w.argmax(axis=1), about)
    cells = np.column_stack(_grid(3, 2))[np.sort(rng.permutation(max(count, 4))[:count])] * rng.uniform([3, 4], [5, 6])
    if layout == "together":
        cells[1] = cells[0]
    places, sources, groups = [], [], []
    for k, share in enumerate(rng.dirichlet([4] * count)):
        sites = _design(rng, np.arange(len(patch)), max(8, round(share * total)))
        places += list(patch[sites] + cells[k])
        sources += [{k * each + inside * int(site): 1.0} for site in sites]
        groups += [k] * len(sites)
    return Plan(demography, np.array(places), sources, np.array(groups), about)


def _genes(rng, plan, snps, loci):
    """Two gene copies for each sample, shape (samples, 2, SNPs), and each SNP's locus."""
    ends = np.cumsum([len(own) for own in plan.sources])
    demes = np.array([deme for own in plan.sources for deme in own])
    pool, locus = _haplotypes(plan.demography, demes, rng, snps, loci)
    chosen = [
        end - len(own) + rng.choice(len(own), (2, loci), p=list(own.values()))
        for end, own in zip(ends, plan.sources, strict=True)
    ]
    return np.take_along_axis(pool, np.array(chosen)[..., locus], axis=0), locus


def draw(seed):
    rng = np.random.default_rng([seed, 24])
    kind, markers = _pick(rng, KINDS), _pick(rng, MARKERS)
    weak = markers != "many SNPs"  # few markers go with more samples and stronger structure, or nothing could tell
    maker = {"none": _one_pool, "sites": _islands, "connected": _connected, "populations": _populations}[kind]
    plan = maker(rng, int(rng.integers(70, 110) if weak else rng.integers(40, 70)), weak)
    about, count = {"markers": markers, **plan.about}, len(plan.sources)
    if kind != "none" and rng.random() < 0.2:
        about["migrants"] = rng.choice(count, rng.integers(1, 4), replace=False).tolist()
        far = np.linalg.norm(plan.places[:, None] - plan.places, axis=2).argmax(axis=1)
        plan.places[about["migrants"]] = plan.places[far[about["migrants"]]]
    mothers = rng.choice(count, rng.integers(1, 6) * (rng.random() < 0.25), replace=False)
    plan.sources = [*plan.sources, *(plan.sources[mother] for mother in mothers)]  # their mates

    wanted = int(rng.integers(12, 25) if markers == "microsatellites" else rng.integers(80, 301))
    loci = {"microsatellites": wanted, "SNP panel": 400, "many SNPs": int(rng.integers(400, 900))}[markers]
    genes, locus = _genes(rng, plan, loci * {"microsatellites": 60, "SNP panel": 4, "many SNPs": 3}[markers], loci)

    def gamete(parent):
        return genes[parent, rng.integers(2, size=loci)[locus], np.arange(len(locus))]

    broods = [(mother, count + mate) for mate, mother in enumerate(mothers) for _ in range(rng.integers(2, 6))]
    rows = np.array([*range(count), *(mother for mother, _ in broods)])
    genes = np.array([*genes[:count], *([gamete(parent) for parent in pair] for pair in broods)])
    about["young"] = len(broods)
    if not broods and rng.random() < 0.2:
        about["fis"] = fis = rng.uniform(0.3, 0.9)
        inbred = 1 - 0.5 ** (rng.geometric(1 - 2 * fis / (1 + fis), count) - 1)
        genes[:, 1] = np.where((rng.random((count, loci)) < inbred[:, None])[:, locus], genes[:, 0], genes[:, 1])
    about["missing"] = float(rng.choice([0, 0, 0.05, 0.2]))
    typed = rng.random((len(rows), loci)) >= about["missing"] * rng.uniform(0, 2, (len(rows), 1))

    if markers == "microsatellites":
        lengths = (genes * rng.choice([-1, 1], len(locus))) @ np.eye(loci, dtype=int)[locus]
        lengths -= lengths.min(axis=(0, 1))
        counts = np.eye(lengths.max() + 1, dtype=int)[lengths].sum(axis=1) * typed[..., None]
        sizes = counts.sum(axis=2)
    else:
        sizes = 2 * typed[:, locus]
        counts = genes.sum(axis=1) * (sizes > 0)
        frequency = counts.sum(axis=0) / sizes.sum(axis=0).clip(1)
        kept = np.flatnonzero(np.minimum(frequency, 1 - frequency) > (0.05 if weak else 0))
        if weak:
            kept = kept[np.unique(locus[kept], return_index=True)[1]][:wanted]
        counts, sizes = counts[:, kept], sizes[:, kept]
    truth = {"clusters": np.array(plan.groups.max() + 1), "groups": plan.groups[rows]}
    return History(Scenario(counts, sizes, *plan.places[rows].T, truth), kind, int(plan.groups.max()) + 1, about)
