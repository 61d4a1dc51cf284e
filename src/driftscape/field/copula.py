"""Normal scores of Beta frequencies and back, for arrays that broadcast."""

import numpy as np
from numpy.typing import ArrayLike

from driftscape.field.beta_kernels import transform


def _transformed(values: ArrayLike, alpha: ArrayLike, beta: ArrayLike, to_logit: bool) -> np.ndarray:
    arrays = np.broadcast_arrays(values, alpha, beta)
    return transform(*(np.array(array, float).ravel() for array in arrays), to_logit)[0].reshape(arrays[0].shape)


def logits(latent: ArrayLike, alpha: ArrayLike, beta: ArrayLike) -> np.ndarray:
    """The logit of the Beta quantile at each normal score."""
    return _transformed(latent, alpha, beta, True)


def scores(logit: ArrayLike, alpha: ArrayLike, beta: ArrayLike) -> np.ndarray:
    """The normal score of each frequency, which is given as a logit."""
    return _transformed(logit, alpha, beta, False)
