"""Forecasts, budgets and progress."""

import io
import logging
import sys
import time

import pytest
from click.testing import CliRunner
from examples import simulated

import driftscape as ds
from driftscape.cli import main
from driftscape.clock import Clock
from driftscape.machine import Forecast
from driftscape.progress import Progress


@pytest.fixture
def command(tmp_path):
    simulated().save(tmp_path)
    return lambda *words: CliRunner().invoke(main, [*words, str(tmp_path / "counts.csv"), "--out", tmp_path / "out"])


@pytest.mark.parametrize("name", ["fit", "compare"])
def test_work_that_will_not_fit_in_memory_is_refused_before_it_starts(command, name, monkeypatch):
    monkeypatch.setattr("driftscape.machine.available_memory", lambda: 1e8)
    result = command(name)
    assert result.exit_code == 2 and "Summing" not in result.output
    assert "Expect about" in result.output and "0.1 GB is free" in result.output and "--pool-by" in result.output


def test_a_budget_that_preparing_alone_would_break_is_refused():
    forecast = Forecast(900, 0, "", opening_seconds=60, closing_seconds=30)
    forecast.require_time("big.bed", 1.2)
    with pytest.raises(ds.InputError, match=r"big.bed.*90 s.*--max-minutes 1\."):
        forecast.require_time("big.bed", 1)


def test_long_work_names_the_cheaper_ways_once(capsys):
    progress = Progress()
    for _ in range(2):
        Forecast(3000, 1e9, "Cheaper: less.").announce(progress, 30)
    (line,) = capsys.readouterr().err.splitlines()
    assert all(part in line for part in ("about 50 min", "stop after 30 min", "Cheaper: less."))


def test_the_budget_leaves_out_compiling_and_leaves_time_to_write(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    clock = Clock(2)
    clock.reserve(66)
    with clock.paused():
        now[0] += 500
    now[0] += 59
    assert not clock.stopped
    now[0] += 2
    assert clock.stopped


def test_library_users_get_the_messages_by_logging(caplog, capsys):
    with caplog.at_level(logging.INFO, "driftscape"):
        ds.Admixture(simulated().data, 1).fit(quick=True, progress=False)
    assert any(message.startswith("Expect about") for message in caplog.messages)
    assert not capsys.readouterr().err


@pytest.mark.parametrize("terminal", [True, False])
def test_a_terminal_gets_a_bar_and_a_log_gets_plain_lines(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("driftscape.progress._QUIET_SECONDS", 0)
    progress = Progress()
    with progress.working("Reading [bold]a.csv"):
        progress.status("half [red]way", 0.5, 200)
    written = stream.getvalue()
    assert all(part in written for part in ("Reading [bold]a.csv", "half [red]way", "about 3 min left"))
    assert ("\x1b" in written) == ("━" in written) == terminal
