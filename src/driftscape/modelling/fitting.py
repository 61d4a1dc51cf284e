"""The steps of a fit: compile, search, sample, describe."""

import json
from abc import ABC, abstractmethod
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from driftscape.compiled import c_function, cache_folder
from driftscape.progress import Progress
from driftscape.results.fit import Fit
from driftscape.sampling.clock import Clock, single_threaded_blas
from driftscape.sampling.kernels import copy_draw
from driftscape.sampling.native import EXPAND_SIGNATURE
from driftscape.sampling.outcome import Outcome, approximated, sampled
from driftscape.sampling.run import Plan, Run, load_checkpoint, save_checkpoint
from driftscape.sampling.sampler import Sampler
from driftscape.sampling.target import Target
from driftscape.sampling.whitening import fit_whitening, whitened_density

type Found = dict[str, np.ndarray]
"""What a search learnt, as arrays that a checkpoint can hold: ``mode``, ``centre``, and the family's own."""

_CUT_SHORT = "The search for modes was cut short: a better mode may exist, and a new run starts the search again."


class Fitting[Result: Fit](ABC):
    """One fit of one model. A family fills in the steps, and ``run`` takes them.

    Attributes
    ----------
    kernels
        The module of the family's outermost kernels, beside whose cache it is noted that they are compiled.
    local
        The reported quantities that have a value for each sample or cell.
    cores
        How many the user allows, once the fit runs.
    """

    kernels: ClassVar[str]
    local: frozenset[str] = frozenset()
    cores: int | None = None

    @abstractmethod
    def trial(self) -> tuple[Target, np.ndarray]:
        """A target and a point inside it, at which every kernel is called once to compile it."""

    @abstractmethod
    def search(self, seed: int, clock: Clock, progress: Progress) -> Found:
        """Find the parameters of the best ``mode``, and of a typical point (``centre``) to start from."""

    @abstractmethod
    def target(self, found: Found) -> Target:
        """The posterior."""

    @abstractmethod
    def quantities(self, parameters: np.ndarray) -> dict[str, np.ndarray]:
        """What is reported and must converge, from parameters of shape (chains, draws, parameters)."""

    @abstractmethod
    def describe(self, found: Found, outcome: Outcome, seed: int) -> Result:
        """The result, with its checks and warnings."""

    def quick_centre(self, target: Target, found: Found, clock: Clock) -> np.ndarray:
        """The parameters about which the Laplace approximation is made."""
        return found["centre"]

    def compile(self, progress: Progress) -> None:
        """Call the kernels once, so that compiling is announced and takes nothing of the time budget."""
        marker = cache_folder(self.kernels) / "compiled"
        first = not marker.exists()
        with progress.working("Compiling, once for this installation (under a minute)") if first else nullcontext():
            target, point = self.trial()
            target.density(point)  # a user's own prior is compiled anew each time
            if not first:
                return
            map_ = fit_whitening(target, point[None], np.eye(len(point)))
            whitened_density(target, map_, np.zeros(len(point)))
            if target.native(map_):
                c_function(copy_draw, EXPAND_SIGNATURE)
            with suppress(OSError):
                marker.parent.mkdir(parents=True, exist_ok=True)
                marker.touch()

    def run(
        self, identity: dict[str, Any], plan: Plan, clock: Clock, progress: Progress,
        quick: bool, checkpoint: Path | None,
    ) -> Result:  # fmt: skip
        """Do what ``Model.fit`` describes."""
        self.cores = clock.cores
        key = json.dumps([identity, vars(plan)])
        with single_threaded_blas():
            self.compile(progress)
        with clock.running():
            if saved := checkpoint and not quick and load_checkpoint(checkpoint, key):
                progress.step("Carrying on from where this fit was stopped")
            found = saved[1] if saved else self.search(plan.seed, clock, progress)
            target, searched = self.target(found), not clock.stopped

            def keep(run: Run) -> None:
                if checkpoint and searched:
                    save_checkpoint(checkpoint, key, run, found)

            if quick and searched:
                outcome = approximated(target, self.quick_centre(target, found, clock), plan.seed)
            else:
                sampler = Sampler(target, self.quantities, self.local, plan, clock, progress)
                run = saved[0] if saved else sampler.start(found["centre"])
                sampler.finish(run, keep)
                outcome = sampled(sampler, run, found["mode"])
                keep(run)
        with single_threaded_blas(), progress.working("Checking the fit against the data"):
            fit = self.describe(found, outcome, plan.seed)
        cut_short = [_CUT_SHORT] * (not searched)
        fit.amend(seconds=round(clock.elapsed, 1), warnings=cut_short + fit.record["warnings"])
        return fit
