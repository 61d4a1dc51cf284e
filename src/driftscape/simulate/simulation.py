"""Simulated data, together with the truth behind them."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from driftscape.data.counts import AlleleCounts
from driftscape.files import plain, write_json, write_table


@dataclass(frozen=True)
class Simulation:
    """Allele counts (``data``) and the values that made them (``truth``).

    Simulations of a grid also hold ``frequencies``, the true ones of every cell whether sampled or not, with shape
    (loci, *grid) or (loci, times, *grid), and ``pool``, each locus's long-run mean. Neither is saved.
    """

    data: AlleleCounts
    truth: dict[str, Any]
    frequencies: np.ndarray | None = field(default=None, repr=False, compare=False)
    pool: np.ndarray | None = field(default=None, repr=False, compare=False)

    def would_replace(self, folder: Path) -> bool:
        """Whether ``save`` would overwrite anything but this same simulation."""
        try:
            return json.loads((folder / "truth.json").read_text(encoding="utf-8")) != plain(self.truth)
        except (OSError, ValueError):
            return (folder / "counts.csv").exists() or (folder / "truth.json").exists()

    def save(self, folder: str | Path) -> None:
        """Write ``counts.csv``, which holds the places too, and ``truth.json``."""
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        write_table(folder / "counts.csv", self.data.to_frame())
        write_json(folder / "truth.json", self.truth)
