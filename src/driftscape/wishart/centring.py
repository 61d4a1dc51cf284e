"""Removing what unknown locus means add to a covariance."""

from typing import Any


def centred(matrix: Any) -> Any:
    """A NumPy or PyTensor matrix less its row and column means, which the likelihood does not see."""
    matrix = matrix - matrix.mean(axis=-1, keepdims=True)
    return matrix - matrix.mean(axis=-2, keepdims=True)
