"""What a finished, stopped or approximated run amounts to."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from driftscape.inference.diagnosis import MIN_DRAWS, Diagnosis
from driftscape.inference.run import STATISTICS, Draws, Run
from driftscape.inference.sampler import Sampler, find_rival
from driftscape.inference.target import Target, to_point
from driftscape.inference.whitening import fit_whitening

type Status = Literal["converged", "out of time", "interrupted", "too few chains", "quick"]
type Source = Literal["chains", "warm-up", "mode", "laplace"]

_LAPLACE_DRAWS = 1000  # the end of a 90% interval then errs by 0.07 standard deviations


@dataclass(frozen=True)
class Outcome:
    """Draws, where they come from, and why there are no more. Only chains have a diagnosis."""

    draws: Draws
    status: Status
    source: Source
    diagnosis: Diagnosis | None = None
    tuned: int = 0
    rivals: list[tuple[str, np.ndarray]] = field(default_factory=list)  # in words, and mean parameters

    @property
    def finished(self) -> bool:
        """Whether the run ended by itself, so that there is time for checks that refit."""
        return self.status not in ("out of time", "interrupted")


def _unsampled(parameters: np.ndarray) -> Draws:
    return Draws(parameters[None], np.empty((1, 0, len(STATISTICS))))


def sampled(sampler: Sampler, run: Run, mode: np.ndarray) -> Outcome:
    """The best that a run has: its draws, else its last warm-up draws, else the mode."""
    stopped: Status = "interrupted" if sampler.clock.interrupted else "out of time"
    rivals = list(zip(run.notes, run.rivals, strict=True))
    if max(run.kept.made, run.earlier.made) < MIN_DRAWS:
        return Outcome(_unsampled(mode[None]), stopped, "mode")
    if run.kept.made >= MIN_DRAWS and (found := sampler.diagnose(run.kept)).mixed:
        return Outcome(
            run.kept, "converged" if found.converged else "too few chains", "chains", found, run.tuned, rivals
        )
    draws = run.kept if run.kept.made >= run.earlier.made else run.earlier
    source: Source = "chains" if draws is run.kept else "warm-up"
    if rival := find_rival(draws, sampler.target.telling):
        if (note := rival.describe()) not in run.notes:
            rivals.append((note, draws.parameters[rival.beyond].mean(axis=0)))
        stayed = ~rival.beyond.any(axis=1)
        if not stayed.any():
            return Outcome(_unsampled(mode[None]), stopped, "mode", rivals=rivals)
        draws = draws.of_chains(stayed)
    return Outcome(draws, stopped, source, sampler.diagnose(draws), run.tuned, rivals)


def approximated(target: Target, centre: np.ndarray, seed: int) -> Outcome:
    """Independent draws from the Laplace approximation at a typical point, bent to stay inside the bounds."""
    point = target.encode(centre)
    map_ = fit_whitening(target, point[None], target.curvature(point))
    normals = np.random.default_rng([seed, 2]).normal(size=(_LAPLACE_DRAWS, len(point)))
    draws = np.array([target.decode(to_point(target, map_, x)[0].point) for x in normals])
    return Outcome(_unsampled(target.aligned(draws, centre)), "quick", "laplace")
