"""Finding one field in every sample's cell of many VCF records, without a loop over cells."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

_TAB, _COLON = 9, 58
_WORD_BYTES = 8
_MASKS = np.array([(1 << 8 * length) - 1 for length in range(_WORD_BYTES + 1)], np.uint64)


def distinct_fields(records: Sequence[str], positions: np.ndarray, n_samples: int) -> tuple[np.ndarray, list[str]]:
    """The distinct texts of a field, and which of them each cell has, shape (records, samples).

    Parameters
    ----------
    records
        The sample columns of each record, ``n_samples`` of them, joined by tabs.
    positions
        Which colon-separated field to take in each record. The text is ``""`` where that is
        negative, or where the cell has dropped its trailing fields.
    """
    text = "\t".join(["", *records, "\0" * _WORD_BYTES]).encode()
    data = np.frombuffer(text, np.uint8)
    marks = np.flatnonzero((data == _TAB) | (data == _COLON))
    tabs = np.flatnonzero(data[marks] == _TAB)
    position = np.repeat(positions, n_samples)
    before = tabs[:-1] + position
    present = (position >= 0) & (before < tabs[1:])
    before[~present] = 0
    starts = marks[before] + 1
    lengths = (marks[before + 1] - starts) * present

    # A text of up to eight bytes is its own key, as one integer.
    words = np.ndarray(len(data) - _WORD_BYTES + 1, "<u8", text, strides=1)
    long = np.flatnonzero(lengths > _WORD_BYTES)
    spans = zip(starts[long].tolist(), (starts[long] + lengths[long]).tolist(), strict=True)
    long_codes, long_texts = pd.factorize(np.array([text[start:end] for start, end in spans], object))
    lengths[long] = 0
    codes, keys = pd.factorize(words[starts] & _MASKS[lengths])
    codes[long] = len(keys) + long_codes
    texts = [*(int(key).to_bytes(_WORD_BYTES, "little").rstrip(b"\0") for key in keys), *long_texts]
    return codes.reshape(len(records), n_samples), [field.decode() for field in texts]
