"""Models may rely on the sample columns that have a meaning: where one exists, it has no gaps."""

from collections.abc import Iterator

import numpy as np
import pandas as pd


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
