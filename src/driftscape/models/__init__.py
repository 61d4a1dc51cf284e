"""The model families, and what they share."""

from driftscape.machine import settle_caches

settle_caches()  # before any of them imports PyTensor
