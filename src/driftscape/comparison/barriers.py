"""Scoring the migration map on the folds of a comparison: would a gradient with barriers do as well as clusters?"""

import json
from contextlib import suppress
from pathlib import Path

import numpy as np

from driftscape.admixture.model import Admixture
from driftscape.errors import InputError
from driftscape.files import write_json
from driftscape.landscape.regions import Within
from driftscape.progress import Progress
from driftscape.sampling.clock import Clock, single_threaded_blas

_FEWEST_PLACES, _MOST_SAMPLES = 8, 250


class NotScored(Exception):
    """Why the map could not be scored, as the end of a sentence."""


def map_scores(
    like: Admixture,
    within: Within | None,
    dealt: np.ndarray,
    clock: Clock,
    progress: Progress,
    folder: Path | None,
) -> np.ndarray:
    """Each block's nominal held-out score, on the samples and the scale of the model ``like``."""
    from driftscape.migration.model import MigrationMap

    data, places = like.data, like.data.places
    if like.original or len(data.samples) > _MOST_SAMPLES:
        raise NotScored(f"it is not scored under --original, or for over {_MOST_SAMPLES} samples or groups.")
    if places is None or places.coordinates is None or len(np.unique(places.coordinates, axis=0)) < _FEWEST_PLACES:
        raise NotScored(f"a map needs the coordinates of at least {_FEWEST_PLACES} places.")
    try:
        model = MigrationMap.for_comparison(data, within, like.effective_loci)
    except InputError as error:
        raise NotScored(str(error)) from error
    path, key = folder and folder / "migration-map.json", json.dumps([model.identity, dealt.tolist()])
    with suppress(OSError, ValueError, KeyError, TypeError):
        if path and (saved := json.loads(path.read_text(encoding="utf-8")))["key"] == key:
            return np.array(saved["scores"], float)
    with single_threaded_blas(), progress.working(f"Scoring a gradient with barriers ({model.label})"):
        scores = None if clock.stopped else model.held_out(dealt, clock)
    if scores is None or clock.stopped:
        raise NotScored("the time ran out.")
    if not np.isfinite(scores).all():
        raise NotScored("no map could be fitted to these data.")
    if path:
        write_json(path, {"key": key, "scores": scores})
    return scores
