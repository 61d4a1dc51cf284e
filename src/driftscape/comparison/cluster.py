"""Dask workers that can do the work: the user's, with enough memory and this driftscape, or our own, with no port."""

import logging
import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle
from distributed import Client, Scheduler, SpecCluster, Worker
from distributed.comm import inproc

from driftscape import __version__
from driftscape.clock import available_cores
from driftscape.errors import InputError
from driftscape.machine import available_memory
from driftscape.words import gigabytes

_CONNECT_SECONDS = 10


def worker_count(cores: int | None, worker_bytes: float) -> int:
    """One a core, or as many as the memory holds, but at least one."""
    return max(1, min(cores or available_cores(), int(available_memory() / max(worker_bytes, 1))))


@contextmanager
def connected(
    client: Client | str | None, cores: int | None = None, processes: bool = False, worker_bytes: float = 0
) -> Iterator[Client]:
    """The user's client, a client of their scheduler, or one of a new local cluster."""
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "Sending large graph")
        if client is None:
            cluster = stack.enter_context(_local_cluster(worker_count(cores, worker_bytes), processes))
            yield stack.enter_context(Client(cluster, set_as_default=False))
            return
        if isinstance(client, str):
            try:
                client = stack.enter_context(Client(client, timeout=_CONNECT_SECONDS, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(
                    f"No Dask scheduler answered at {client}. Check the address, or leave out `--scheduler`."
                ) from error
        assert isinstance(client, Client)
        client.run(on_this_version(int))
        _require_memory(client, worker_bytes)
        yield client


@contextmanager
def _local_cluster(workers: int, processes: bool) -> Iterator[SpecCluster]:
    """Scheduler and workers all live in this process, since anyone who reaches a port of Dask can run code there."""
    inproc.global_manager._ip = inproc.global_manager._ip or "127.0.0.1"  # or it looks for a route to the internet
    watched, lifeline = multiprocessing.Pipe(duplex=False)
    each: list[dict[str, Any]] = [{"nthreads": workers}]
    if processes:
        each = [{"nthreads": 1, "executor": _Process(watched)} for _ in range(workers)]
    shared = {"protocol": "inproc://", "dashboard": False}
    specs = {k: {"cls": _Worker, "options": {**shared, "memory_limit": 0, **own}} for k, own in enumerate(each)}
    scheduler = {"cls": _Scheduler, "options": shared}
    try:
        with watched, SpecCluster(specs, scheduler, silence_logs=logging.CRITICAL) as cluster, lifeline:
            yield cluster
    except BrokenProcessPool as error:  # as when the system kills the largest process to free memory
        raise MemoryError from error


class _WithoutWebPages:
    def start_http_server(self, *arguments: Any, **options: Any) -> None:
        """Dask would serve some pages even with its dashboard turned off."""


class _Scheduler(_WithoutWebPages, Scheduler):
    pass


class _Worker(_WithoutWebPages, Worker):
    pass


class _Process(ProcessPoolExecutor):
    """Runs a worker's tasks in another process, which it reaches by pipes."""

    def __init__(self, watched: Connection) -> None:
        super().__init__(1, multiprocessing.get_context("spawn"), _end_with, (watched,))

    def submit(self, run: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future[Any]:
        task, *inputs = arguments  # the task may be a nested function, which pickle itself refuses
        return super().submit(_run_pickled, run, cloudpickle.dumps(task), *inputs, **options)


def _run_pickled(run: Callable[..., Any], task: bytes, *inputs: Any) -> Any:
    return run(cloudpickle.loads(task), *inputs)


def _end_with(watched: Connection) -> None:
    """End this process when the command closes its end of the pipe or dies, and leave signals to the command."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)

    def wait() -> None:
        try:
            watched.poll(None)
        finally:
            os._exit(0)

    threading.Thread(target=wait, daemon=True).start()


def on_this_version(task: Callable[..., Any]) -> Callable[..., Any]:
    """The task, refused by any worker that has another driftscape. Workers can join at any time."""
    ours = __version__

    # Being nested, this is sent whole, so the worker need not have it.
    def checked(*arguments: Any) -> Any:
        from importlib import import_module

        if (theirs := import_module("driftscape").__version__) != ours:
            raise InputError(
                f"A Dask worker has driftscape {theirs}, and this is {ours}, so its scores cannot be trusted. "
                f"Install {ours} on every worker."
            )
        return task(*arguments)

    return checked


def _require_memory(client: Client, worker_bytes: float) -> None:
    limits = [worker["memory_limit"] for worker in client.scheduler_info(n_workers=-1)["workers"].values()]
    if limits and all(0 < (limit or 0) < worker_bytes for limit in limits):
        raise InputError(
            f"Each Dask worker needs about {gigabytes(worker_bytes)}, and the largest has {gigabytes(max(limits))}. "
            "Give them more memory, or make fewer samples with `--pool-by`."
        )
