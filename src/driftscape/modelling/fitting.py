"""The steps of a fit: compile, search, sample, describe."""

import json
import timeit
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import xarray as xr

from driftscape.compiled import c_function, cache_folder
from driftscape.files import WriteError
from driftscape.findings import in_brief, screen
from driftscape.modelling.forecast import Forecast
from driftscape.progress import Progress
from driftscape.results.basics import basics
from driftscape.results.fit import Fit
from driftscape.results.tree import Description, build_tree
from driftscape.sampling.clock import Clock, single_threaded_blas
from driftscape.sampling.kernels import copy_draw
from driftscape.sampling.native import EXPAND_SIGNATURE
from driftscape.sampling.nuts import NO_NATIVE_ROUTE, native_route_works
from driftscape.sampling.outcome import Outcome, approximated, sampled
from driftscape.sampling.run import Plan, Run, load_checkpoint, save_checkpoint
from driftscape.sampling.sampler import Sampler
from driftscape.sampling.target import Target
from driftscape.sampling.whitening import fit_whitening, whitened_density
from driftscape.words import counted, rounded

if TYPE_CHECKING:
    from driftscape.data.counts import AlleleCounts

type Found = dict[str, np.ndarray]
"""What a search learnt, as arrays that a checkpoint can hold: ``mode``, ``centre``, and the family's own."""

_DRAWS, _STEPS_IF_GAUSSIAN, _STEPS_OTHERWISE, _SEARCH_GRADIENTS = 2000, 5, 30, 1000
_FIXED_SECONDS, _PROGRAM_BYTES = 8.0, 2e8
_CUT_SHORT = "The search for modes was cut short: a better mode may exist, and a new run starts the search again."


class Fitting[Result: Fit](ABC):
    """One fit of one model. A family fills in the steps, and ``run`` takes them.

    Attributes
    ----------
    kernels
        The module of the family's outermost kernels, beside whose cache it is noted that they are compiled.
    compiled_note
        The name of that note. A fit that also compiles a graph has one of its own.
    local
        The reported quantities that have a value for each sample or cell.
    result
        The class of the result.
    """

    kernels: ClassVar[str]
    compiled_note = "compiled"
    local: frozenset[str] = frozenset()
    result: type[Result]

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
    def describe(self, found: Found, outcome: Outcome, seed: int, clock: Clock) -> Description:
        """What the result holds, with its checks and warnings."""

    def forecast(self, cores: int, quick: bool) -> Forecast:
        """What the fit will cost, from a timed gradient."""
        target, point = self.trial()
        gradient = min(timeit.repeat(lambda: target.density(point), number=1, repeat=3))
        searching, sampling = self.usual_gradients(target, cores)
        gradients = searching + (0 if quick else sampling / min(cores, 4))
        memory = _PROGRAM_BYTES + 4 * 8 * _DRAWS * len(point)
        return Forecast(_FIXED_SECONDS + gradients * gradient, memory, "Cheaper: --quick, which does not sample.")

    def usual_gradients(self, target: Target, cores: int) -> tuple[float, float]:
        """Those of the search on its busiest core, and those of all chains together."""
        return _SEARCH_GRADIENTS, _DRAWS * (_STEPS_IF_GAUSSIAN if target.nearly_gaussian else _STEPS_OTHERWISE)

    def quick_outcome(self, target: Target, found: Found, seed: int, clock: Clock) -> Outcome:
        """The Laplace approximation."""
        return approximated(target, found["centre"], seed)

    def completed(self, tree: xr.DataTree, found: Found, outcome: Outcome, seed: int) -> xr.DataTree:
        """The tree, with whatever is worked out from the draws and was not sampled."""
        return tree

    def rival_difference(self, rival: np.ndarray, outcome: Outcome) -> str:
        """A sentence on how a rival mode, given by its mean parameters, differs from the draws."""
        gaps = []
        at_rival = self.quantities(rival[None, None])
        for name, draws in self.quantities(outcome.draws.parameters).items():
            if draws.size:
                main, other = draws.mean(axis=(0, 1)).ravel(), at_rival[name].ravel()
                distance = np.abs(other - main) / np.maximum(draws.std(axis=(0, 1)).ravel(), 1e-12)
                worst = distance.argmax()
                gaps.append((distance[worst], name, other[worst], main[worst]))
        _, name, there, here = max(gaps)
        return f"It differs most in {name}, which is {rounded(there)} there and {rounded(here)} in the main mode."

    def compile(self, progress: Progress) -> None:
        """Call the kernels once, so that compiling is announced and takes nothing of the time budget."""
        marker = cache_folder(self.kernels) / self.compiled_note
        first = not marker.exists()
        with progress.working("Compiling, once for this installation (about a minute)") if first else nullcontext():
            target, point = self.trial()
            target.density(point)  # a user's own prior is compiled anew each time
            if not first:
                return
            map_ = fit_whitening(target, point[None], np.eye(len(point)))
            whitened_density(target, map_, np.zeros(len(point)))
            if target.has_native:
                target.native(map_)
                c_function(copy_draw, EXPAND_SIGNATURE)
            with suppress(OSError):
                marker.parent.mkdir(parents=True, exist_ok=True)
                marker.touch()

    def run(
        self,
        data: "AlleleCounts",
        identity: Callable[[], dict[str, Any]],
        plan: Plan,
        clock: Clock,
        progress: Progress,
        quick: bool,
        checkpoint: Path | None,
    ) -> Result:
        """Do what ``Model.fit`` describes."""
        with single_threaded_blas():
            with clock.paused():
                self.compile(progress)
            forecast = self.forecast(clock.cores, quick)
        key = json.dumps([identity(), vars(plan)]) if checkpoint else ""
        forecast.announce(progress, clock.minutes)
        clock.reserve(forecast.closing_seconds)
        with progress.working("Screening the data"):
            findings, before_any_model = screen(data), basics(data)
        with clock.running():
            if saved := checkpoint and not quick and load_checkpoint(checkpoint, key):
                progress.step("Carrying on from where this fit was stopped")
            found = saved[1] if saved else self.search(plan.seed, clock, progress)
            target, searched = self.target(found), not clock.stopped

            def keep(run: Run) -> None:
                if checkpoint and searched:
                    save_checkpoint(checkpoint, key, run, found)

            if quick and searched:
                outcome = self.quick_outcome(target, found, plan.seed, clock)
            else:
                sampler = Sampler(target, self.quantities, self.local, plan, clock, progress)
                run = saved[0] if saved else sampler.start(found["centre"])
                with progress.working(f"Running {counted(plan.chains, 'chain')}"):
                    sampler.finish(run, keep)
                outcome = sampled(sampler, run, found["mode"])
                with suppress(WriteError):  # there is an answer to give, even on a full disk
                    keep(run)
        with single_threaded_blas(), progress.working("Checking the fit against the data"):
            described = self.describe(found, outcome, plan.seed, Clock(cores=clock.cores))
        warnings = [] if searched else [_CUT_SHORT]
        warnings += [*data.warnings, *in_brief(findings)]
        warnings += [
            f"{note} {self.rival_difference(rival, outcome)} Its draws are left out, so the intervals are those of "
            "the main mode."
            for note, rival in outcome.rivals
        ]
        notices = described.notices
        if outcome.diagnosis and target.has_native and not native_route_works():
            notices = [*notices, NO_NATIVE_ROUTE]
        described = replace(described, warnings=warnings + described.warnings, notices=notices)
        tree = build_tree(described, outcome, plan.seed, clock.elapsed, findings)
        with single_threaded_blas():
            fit = self.result(self.completed(tree, found, outcome, plan.seed))
        fit.label_as(data, before_any_model)
        return fit
