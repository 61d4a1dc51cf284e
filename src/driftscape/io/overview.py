"""What was understood of the data, and what looks wrong: the content of ``driftscape inspect``."""

from typing import Any

import numpy as np

from driftscape.data.counts import AlleleCounts, Origin
from driftscape.data.places import Places, unwrap_longitudes


def overview(data: AlleleCounts) -> dict[str, Any]:
    """Facts about the data, as plain values that JSON can hold.

    ``loci`` and ``samples_in_file`` count what the file held. Everything else describes the data as a
    model gets them, after selection, filters and pooling.
    """
    census, samples, places = data.census, data.samples, data.places
    origin = data.origin or Origin("arrays", len(samples), census.loci)
    facts: dict[str, Any] = {
        "file": data.name,
        "format": origin.format,
        "samples": len(samples),
        "samples_in_file": origin.samples,
        "loci": origin.loci,
        "loci_kept": census.loci,
        "variable_loci": census.variable_loci,
        "multiallelic_loci": census.multiallelic_loci,
        "contigs": len(census.variable_by_contig.keys() - {""}),
        "called_copies": round(census.called_copies.sum()),
        "missing_fraction": census.missing_fraction,
        "reads": data.reads,
        "ploidy": {},
        "populations": int(samples["population"].nunique()) if "population" in samples else None,
        "sample_names": list(samples.index[:5]),
        "locus_names": list(next(data.chunks()).loci[:5]),
        "columns": [str(column) for column in samples.columns],
        "places": None if places is None else _describe_places(places),
        "times": None,
        "notices": list(data.notices),
        "warnings": list(data.warnings),
        "findings": [{"kind": found.kind, "samples": found.samples, "loci": found.loci} for found in data.findings],
    }
    if "ploidy" in samples:
        facts["ploidy"] = {str(ploidy): int(n) for ploidy, n in samples["ploidy"].value_counts().sort_index().items()}
    if "time" in samples:
        times = samples["time"]
        facts["times"] = {
            "distinct": int(times.nunique()),
            "first": float(times.min()),
            "last": float(times.max()),
            "as_given": [data.time_scale.label(time) for time in (times.min(), times.max())],
        }
    return facts


def _describe_places(places: Places) -> dict[str, Any]:
    facts: dict[str, Any] = {}
    if places.coordinates is not None:
        points = places.coordinates
        east = unwrap_longitudes(points[:, 0]) if places.geographic else points[:, 0]
        first, second = ("longitude", "latitude") if places.geographic else ("x", "y")
        facts = {
            "sites": len(np.unique(places.flat().round(7), axis=0)),
            first: [float(points[east.argmin(), 0]), float(points[east.argmax(), 0])],
            second: [float(points[:, 1].min()), float(points[:, 1].max())],
            "extent": np.ptp(places.flat(), axis=0).tolist(),
            "unit": places.coordinate_unit,
        }
    if places.own_distances is not None:
        facts["largest_own_distance"] = float(places.own_distances.max())
    return facts
