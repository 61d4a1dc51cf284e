"""Finds the real data sets, which live beside the project and are never committed."""

import os
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


def shared_path(relative):
    path = SHARED / relative
    if not path.exists():
        reason = f"the real data set {relative} is not in ../shared/data"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return path
