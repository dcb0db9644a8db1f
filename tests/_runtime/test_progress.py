"""Long work is announced once, by rank 0, and short work is silent."""

import io
import sys
import warnings
from types import SimpleNamespace

import pytest
from helpers import COMM

import dolfinx_riesz as dr
from dolfinx_riesz._runtime import progress
from dolfinx_riesz._runtime.progress import Task, notice_once, without_notices


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """A clock that moves only when a test moves it, and notices as a new process has them."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(progress, "time", clock)
    monkeypatch.setattr(progress, "_state", type(progress._state)())
    monkeypatch.delenv("DOLFINX_RIESZ_NOTICES", raising=False)
    return clock


def run(clock, durations, seconds=0, what="Solving"):
    with Task(what, seconds, len(durations)) as task:
        for duration in durations:
            clock.now += duration
            task.advance()


def test_rank_0_alone_announces_long_work_before_it_starts(capsys):
    with warnings.catch_warnings(action="error"), Task("Solving", 960, 11, "Try less."):
        said = capsys.readouterr()
    assert said.out == ""
    if COMM.rank == 0:
        assert said.err.startswith("dolfinx_riesz: Solving will take about 16 min. Try less. ")
        assert "show_notices(False)" in said.err and "DOLFINX_RIESZ_NOTICES=0" in said.err
    else:
        assert said.err + capsys.readouterr().err == ""


@pytest.mark.parametrize("durations", [[1] * 19, [10] + [0.01] * 500, [25]])
def test_short_or_finished_work_is_silent_even_if_its_first_step_compiles(capsys, clock, durations):
    run(clock, durations, seconds=5)
    assert capsys.readouterr().err == ""


@pytest.mark.serial
def test_work_that_turns_out_long_gives_a_log_a_few_lines(capsys, clock):
    run(clock, [0.5] * 2400, seconds=1)
    first, *middle, last = capsys.readouterr().err.splitlines()
    assert "Solving will take about 20 min." in first
    assert len(middle) == 9
    assert middle[4] == "dolfinx_riesz: Solving: 50%, 10 min so far, about 10 min to go."
    assert last == "dolfinx_riesz: Solving took 20 min."


@pytest.mark.serial
def test_work_of_unknown_length_shows_that_it_goes_on(capsys, clock):
    with Task("Iterating") as task:
        for _ in range(70):
            clock.now += 1
            task.advance()
    lines = capsys.readouterr().err.splitlines()
    assert "Iterating has taken 21 s so far." in lines[0]
    assert lines[1] == "dolfinx_riesz: Iterating: 41 s so far."


@pytest.mark.serial
def test_nested_work_gives_one_notice_with_the_outer_advice(capsys, clock):
    for _ in range(2):
        with Task("Normalising", advice="Estimate it."):
            for what in ("Factorising", "Inverting"):
                run(clock, [30] * 4, seconds=120, what=what)
        said = capsys.readouterr().err
        assert said.count("show_notices") == 1
        assert "Factorising will take about 2 min. Estimate it." in said
        assert "Inverting: 50%" in said


@pytest.mark.serial
def test_a_long_part_still_gives_its_estimate_and_advice_after_a_vague_notice(capsys, clock):
    with Task("Building"):
        clock.now += 30
        with Task("The variance", advice="Estimate it."), Task("Inverting", 900, 11):
            lines = capsys.readouterr().err.splitlines()
    assert "Building has taken 30 s so far." in lines[0]
    assert lines[1:] == ["dolfinx_riesz: Inverting will take about 15 min. Estimate it."]


@pytest.mark.serial
def test_a_terminal_gets_a_bar(monkeypatch, clock):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    run(clock, [30] * 4, seconds=120)
    assert "\rSolving:   0%|" in sys.stderr.getvalue()
    assert sys.stderr.getvalue().endswith("dolfinx_riesz: Solving took 2 min.\n")


@pytest.mark.serial
def test_notices_can_be_turned_off_and_on(capsys, clock, monkeypatch):
    def speaks():
        run(clock, [30] * 4, seconds=120)
        return capsys.readouterr().err != ""

    with without_notices():
        assert not speaks()
    assert speaks()
    monkeypatch.setenv("DOLFINX_RIESZ_NOTICES", "0")
    assert not speaks()
    dr.show_notices(True)
    assert speaks()
    monkeypatch.delenv("DOLFINX_RIESZ_NOTICES")
    dr.show_notices(False)
    notice_once("Compiling.")
    assert not speaks()
    with pytest.raises(TypeError, match="True or False"):
        dr.show_notices("off")


def test_a_notice_is_printed_once(capsys):
    for _ in range(3):
        notice_once("Compiling.")
    assert capsys.readouterr().err.count("Compiling.") == (COMM.rank == 0)


@pytest.mark.serial
def test_failed_work_does_not_claim_to_be_done_nor_silence_the_next(capsys):
    for _ in range(2):
        with pytest.raises(KeyError), Task("Solving", 100):
            raise KeyError
        assert len(capsys.readouterr().err.splitlines()) == 1
