"""Running the fits of a comparison on Dask, saving each as it finishes."""

import json
import math
import time
import zlib
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client, Future, KilledWorker, as_completed
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError
from scipy.special import logsumexp

from driftscape.clock import Clock, single_threaded_blas
from driftscape.comparison.cluster import on_this_version
from driftscape.errors import InputError
from driftscape.files import plain, write_text
from driftscape.inference.held_out import HeldOut, added_noise, with_noise
from driftscape.models.admixture.model import Admixture
from driftscape.models.admixture.problem import AdmixtureProblem
from driftscape.models.admixture.purity import count_loci, purified, unchecked_draws, with_learnt_purity, with_spike
from driftscape.models.admixture.search import Mode, anchored, ascend, find_modes, fresh_start
from driftscape.progress import Progress
from driftscape.stats.blocks import BlockSums
from driftscape.words import counted

_KEPT_MODES = 5  # for the final fit, which reports rival modes
_STARTS_WITH_DECAY, _STARTS_WITHOUT_DECAY = 6, 3  # decay lets one cluster serve two groups, and so adds modes
_REFIT = ((1.0, 8, 1.0), (0.3, 8, 0.5))  # short climbs, since a fold's mode lies close to that of all loci
_POSTERIOR_DRAWS = 100  # in each of two chains

_METHOD = 4  # raise it when a task changes, so that results kept by another version are not used
_SEARCH_COST = 3  # in fits of a fold

type Job = tuple[int, int | None]
"""A model's index, and a fold; or None for the search on all loci."""


def modes_of(found: dict[str, Any]) -> list[Mode]:
    """The modes in the result of ``search``."""
    return [Mode(np.array(mode["parameters"]), mode["score"], mode["found"]) for mode in found["modes"]]


def _until(deadline: float) -> Clock:
    return Clock(max(deadline - time.time(), 1e-9) / 60, cores=1)


def search(sums: BlockSums, form: dict[str, Any], noisy: bool, seed: int, deadline: float) -> dict[str, Any] | None:
    """On all loci: the best modes, the effective loci, the prior's purity, and the ``peak`` of the posterior.

    ``form`` is a problem less its sums; for ``noisy``, see ``HeldOut``. Like ``score_fold``,
    it gives None if it was stopped by the ``deadline``.
    """
    problem, clock = AdmixtureProblem(with_noise(sums, added_noise(sums)) if noisy else sums, **form), _until(deadline)
    starts = None if problem.clusters == 1 else _STARTS_WITH_DECAY if problem.decay_rows else _STARTS_WITHOUT_DECAY
    with single_threaded_blas():
        modes = find_modes(problem, np.random.default_rng(seed), clock, starts)[:_KEPT_MODES]
        problem, modes[0], _ = anchored(problem, modes[0], clock)
        loci = count_loci(problem, modes[0].parameters)
        problem = with_learnt_purity(problem, modes[0].parameters, loci, clock)
        peak = purified(problem, modes[0].parameters, loci, clock)
    if clock.stopped:
        return None
    purity = problem.priors.ancestry.purity
    return plain({"modes": [vars(mode) for mode in modes], "loci": loci, "purity": purity, "peak": peak})


def score_fold(
    sums: BlockSums,
    form: dict[str, Any],
    noisy: bool,
    seed: int,
    deadline: float,
    found: dict[str, Any],
    held: np.ndarray,
    effective_share: float,
) -> list[float] | None:
    """Fit without the ``held`` blocks, and score each of them at its nominal number of loci.

    Given the ``effective_share`` of loci, the score is averaged over the posterior; at zero, the peak's.
    """
    held_out = HeldOut(sums, held, noisy)
    training = held_out.training
    problem, clock = with_spike(AdmixtureProblem(training, **form), purity=found["purity"]), _until(deadline)
    with single_threaded_blas():
        mode = _refitted(problem, modes_of(found)[0], np.random.default_rng(seed), clock)
        problem, mode, _ = anchored(problem, mode, clock)
        covariance = problem.without_approximation().covariance
        if not effective_share:
            peak = purified(problem, mode.parameters, found["loci"] * training.loci / sums.loci, clock)
            return None if clock.stopped else held_out(covariance(peak)).tolist()
        draws = unchecked_draws(problem, [mode], effective_share * training.loci, _POSTERIOR_DRAWS, seed, clock)
        if clock.stopped:
            return None
        scores = np.array([held_out(covariance(draw)) for draw in draws])
        return (logsumexp(effective_share * scores, axis=0, b=1 / len(draws)) / effective_share).tolist()


def _refitted(problem: AdmixtureProblem, mode: Mode, rng: np.random.Generator, clock: Clock) -> Mode:
    """The mode of the training loci.

    A cluster that is only noise remembers the held-out loci if it starts from the mode of all loci, and then seems to
    predict them. So a start from the training loci alone is preferred, unless it clearly missed the mode.
    """
    if not problem.has_references:
        return ascend(problem, mode.parameters, clock)
    known, fresh = (ascend(problem, start, clock, _REFIT) for start in (mode.parameters, fresh_start(problem, rng)))
    return known if (known.score - fresh.score) * problem.sums.loci > problem.n else fresh


def _richness(model: Admixture) -> tuple[int, int]:
    return model.clusters, len(model.problem.rows)


def _same[Value](value: Value) -> Value:
    return value


class Jobs:
    """The fits of one comparison. Those already in ``folder`` are read, and not run again."""

    def __init__(
        self, models: list[Admixture], dealt: np.ndarray, noisy: bool, seed: int, posterior: bool, folder: Path | None
    ) -> None:
        self.dealt, self.seed, self.posterior, self.folder = dealt, seed, posterior, folder
        self.folds, self.noisy = int(dealt.max()) + 1, noisy
        self.largest = max(range(len(models)), key=lambda i: _richness(models[i]))
        self.models: list[Admixture] = []
        self.all: list[Job] = []
        self.done: dict[Job, Any] = {}
        self._keys: list[str] = []
        self._shared_key = [_METHOD, noisy, seed, self.folds, posterior and models[self.largest].settings]
        self.add(models)

    def add(self, models: list[Admixture]) -> None:
        """Take on more models."""
        added = range(len(self.models), len(self.models) + len(models))
        jobs: list[Job] = [(index, fold) for index in added for fold in (None, *range(self.folds))]
        self.models += models
        self.all += jobs
        self._keys += [json.dumps([model.identity, *self._shared_key]) for model in models]
        for job in jobs if self.folder else ():
            try:
                saved = json.loads(self._path(job).read_text(encoding="utf-8"))
                if saved["key"] == self._keys[job[0]]:
                    self.done[job] = saved["result"]
            except (OSError, ValueError, KeyError, TypeError):
                continue  # not there, or damaged: it is run again

    def _path(self, job: Job) -> Path:
        assert self.folder is not None
        model, part = self.models[job[0]], "all" if job[1] is None else f"fold{job[1] + 1}"
        name = "spatial" if model.spatial else "nonspatial"
        return self.folder / f"{name}-K{model.clusters}-{zlib.crc32(self._keys[job[0]].encode()):08x}-{part}.json"

    @property
    def finished(self) -> bool:
        return len(self.done) == len(self.all)

    @property
    def complete(self) -> list[int]:
        """The models whose fits are all done, as are those of every model with no more clusters."""
        unfinished = [self.models[index].clusters for index, fold in self.all if (index, fold) not in self.done]
        below = min(unfinished, default=math.inf)
        return [index for index, model in enumerate(self.models) if model.clusters < below] or [self._baseline]

    @property
    def _baseline(self) -> int:
        return min(range(len(self.models)), key=lambda i: _richness(self.models[i]))

    @property
    def effective_share(self) -> float:
        """The effective share of loci: one number for all models, taken from the largest of the first round."""
        index = self.largest
        if (index, None) not in self.done:
            index = max(self.complete, key=lambda i: _richness(self.models[i]))
        model = self.models[index]
        return (model.effective_loci or self.done[index, None]["loci"]) / model.problem.sums.loci

    def _task(self, job: Job, sums: Any, deadline: float) -> tuple[Any, ...]:
        """The function that does a job, and its arguments."""
        (index, fold), problem = job, self.models[job[0]].problem
        form = {part.name: getattr(problem, part.name) for part in fields(problem) if part.name != "sums"}
        if fold is None:
            return search, sums, form, self.noisy, self.seed, deadline
        found, held = self.done[index, None], self.dealt == fold
        return (
            score_fold,
            sums,
            form,
            self.noisy,
            self.seed,
            deadline,
            found,
            held,
            self.posterior and self.effective_share,
        )

    def _is_ready(self, job: Job) -> bool:
        needed = [] if job[1] is None else [job[0], self.largest] if self.posterior else [job[0]]
        return job not in self.done and all((index, None) in self.done for index in needed)

    def _cost(self, job: Job) -> float:
        model = self.models[job[0]]
        return (_SEARCH_COST if job[1] is None else 1) * model.clusters**2 * (2 if model.spatial else 1)

    def run(self, client: Client, clock: Clock, progress: Progress, local: bool) -> None:
        """Run what is left, fewest clusters first, until the clock stops.

        The results depend on the seed, not on the workers or on their order.
        """
        workers, left = len(client.nthreads()), [job for job in self.all if job not in self.done]
        title = f"Running {counted(len(left), 'fit')} of {len(self.all)} on "
        title += counted(workers, "worker") if workers else "workers that have yet to join"
        # Fits on this machine must end by themselves. The clocks of other machines may differ from ours.
        deadline = time.time() + 60 * clock.minutes_left if local else math.inf
        # A task, not scattered data: the scheduler can then make it again if its worker dies.
        sums = client.submit(_same, self.models[0].problem.sums, pure=False)
        running: dict[Future, Job] = {}
        waiting = as_completed(loop=client.loop, timeout=min(60 * clock.minutes_left, 1e9))
        try:
            with progress.working(title), suppress(TimeoutError):
                while not (self.finished or clock.stopped):
                    for job in [job for job in left if self._is_ready(job) and job not in running.values()]:
                        task, *arguments = self._task(job, sums, deadline)
                        priority = (job[1] is None) - 2 * self.models[job[0]].clusters
                        future = client.submit(on_this_version(task), *arguments, pure=False, priority=priority)
                        running[future] = job
                        waiting.add(future)
                    future = next(waiting)
                    if (result := future.result()) is None:  # its deadline had passed
                        break
                    self._keep(running.pop(future), result)
                    share = sum(self._cost(job) for job in left if job in self.done) / sum(map(self._cost, left))
                    progress.status(f"{len(self.done)} of {len(self.all)} fits done", share)
        except (CancelledError, CommClosedError, ClosedClientError) as error:
            raise InputError(
                "The connection to the Dask scheduler was lost. Finished fits are kept: run the same command again."
            ) from error
        except (KilledWorker, ImportError) as error:
            raise InputError(
                "The workers could not finish a fit. Give them more memory, and check that each has this "
                "version of driftscape. Finished fits are kept."
            ) from error
        finally:
            if client.status == "running":
                client.cancel([sums, *running])

    def finish_baseline(self) -> None:
        """Fit the model without structure here and now. It takes moments, and there is then always a table."""
        for job in self.all:
            if job[0] == self._baseline and job not in self.done:
                task, *arguments = self._task(job, self.models[0].problem.sums, math.inf)
                self.done[job] = task(*arguments)

    def _keep(self, job: Job, result: Any) -> None:
        self.done[job] = result
        if self.folder:
            self.folder.mkdir(parents=True, exist_ok=True)
            write_text(self._path(job), json.dumps({"key": self._keys[job[0]], "result": result}))
