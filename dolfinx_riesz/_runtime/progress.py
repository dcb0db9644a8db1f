"""Notices of long work, and its progress, on stderr. Nothing here communicates.

    with Task("Factorising", seconds=estimate, steps=len(shifts)) as task:
        for shift in shifts:
            ...
            task.advance()

Only rank 0 of the world speaks, of its own share. Groups of ranks on sub-communicators mostly do
the same work side by side, and could not agree on another speaker without a message.
"""

import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, Self

from mpi4py import MPI

#: Work of more seconds than this is announced.
LONG = 20.0
_VARIABLE = "DOLFINX_RIESZ_NOTICES"
_HOW_TO_HIDE = f"dolfinx_riesz.show_notices(False) or {_VARIABLE}=0 hides such notices."
# Steps are timed for this share of `LONG` before their pace is trusted.
_TRIAL_SHARE = 0.05
# The lines that a log gets for one piece of work, if its estimate holds.
_LINES = 10


@dataclass
class _State:
    """The user's choice, the work under way from the outside in, and what has been said."""

    shown: bool | None = None
    reword: Callable[[str], str] = str
    stack: list["Task"] = field(default_factory=list)
    told: set[str] = field(default_factory=set)  # about the work under way
    said: set[str] = field(default_factory=set)


_state = _State()


def show_notices(shown: bool = True) -> None:
    """Turn on or off the notices and the progress of work that takes over about 20 seconds.

    They are on, unless the environment has `DOLFINX_RIESZ_NOTICES=0`. This call overrides that.
    Not collective: only rank 0 of `MPI.COMM_WORLD` prints.
    """
    if shown not in (True, False):
        raise TypeError(f"shown must be True or False, got {shown!r}.")
    _state.shown = bool(shown)


@contextmanager
def without_notices() -> Iterator[None]:
    """Hide the notices of the block, for a caller who has asked for silence."""
    before, _state.shown = _state.shown, False
    try:
        yield
    finally:
        _state.shown = before


@contextmanager
def notices_reworded(reword: Callable[[str], str]) -> Iterator[None]:
    """Pass the block's notices through a function, as the command does to name its flags."""
    before, _state.reword = _state.reword, reword
    try:
        yield
    finally:
        _state.reword = before


def notice_once(text: str) -> None:
    """Print these sentences, unless this process has done so before. Not collective."""
    if _speaks() and text not in _state.said:
        _state.said.add(text)
        _say(f"{text} {_HOW_TO_HIDE}")


def follow_up(text: str) -> None:
    """Print how the work of an earlier notice goes on, where that is no one block."""
    if _speaks():
        _say(text)


class Task:
    """A `with` block that is announced, and shows its progress, if it is or turns out long.

    Nested blocks give one notice between them, with the advice of those round the long one. So a
    block that knows only its advice can wrap one that knows its time. Of those that are long, the
    outermost with steps shows its progress.

    Args:
        what: The subject of a sentence, such as "Factorising 11 matrices".
        seconds: The time that is expected. Once steps have been timed, their pace replaces it.
        steps: How often this rank will `advance`, in steps of like length, or a guess at that. With
            0, `advance` only shows that the work goes on.
        advice: Sentences that name a cheaper way.
    """

    def __init__(self, what: str, seconds: float = 0, steps: int = 0, advice: str = "") -> None:
        self._what, self._seconds, self._steps, self._advice = what, seconds, steps, advice
        self._done, self._done_at_first = 0, 0
        self._began = self._first_step_ended = self._last_step_ended = self._last_shown = 0.0
        self._showing = False
        self._bar: Any = None

    def __enter__(self) -> Self:
        self._began = time.monotonic()
        _state.stack.append(self)
        report_progress()
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        _state.stack.remove(self)
        self._stop_showing(finished=error_type is None)
        if not _state.stack:
            _state.told.clear()

    def advance(self, steps: int = 1) -> None:
        """Count steps as done."""
        self._done += steps
        self._last_step_ended = time.monotonic()
        if not self._done_at_first:
            self._done_at_first, self._first_step_ended = self._done, self._last_step_ended
        report_progress()

    def _elapsed(self) -> float:
        return time.monotonic() - self._began

    def _remaining(self) -> float | None:
        """Seconds, if they are known. The first step is a poor guide: it may compile or set up."""
        timed, left = self._last_step_ended - self._first_step_ended, self._steps - self._done
        if left > 0 and self._done > self._done_at_first and timed >= _TRIAL_SHARE * LONG:
            return left * timed / (self._done - self._done_at_first)
        return self._seconds - self._elapsed() if self._seconds > self._elapsed() else None

    def _is_long(self) -> bool:
        finished = 0 < self._steps == self._done
        return self._showing or (not finished and self._elapsed() + (self._remaining() or 0) > LONG)

    def _notice(self) -> str:
        elapsed, remaining = self._elapsed(), self._remaining()
        if remaining is None:
            return f"{self._what} has taken {_in_words(elapsed)} so far."
        return f"{self._what} will take about {_in_words(elapsed + remaining)}."

    def _show(self) -> None:
        now = time.monotonic()
        if not self._showing:
            self._showing, self._last_shown = True, now
            self._bar = self._new_bar()
        remaining = self._remaining()
        words = f"{_in_words(self._elapsed())} so far"
        words += "" if remaining is None else f", about {_in_words(remaining)} to go"
        if self._bar is not None:
            self._bar.set_postfix_str(words, refresh=False)
            self._bar.update(min(self._done, self._steps) - self._bar.n)
            return
        pause = max(LONG, (self._elapsed() + (remaining or 0)) / _LINES)
        if now - self._last_shown >= pause and not 0 < self._steps == self._done:
            self._last_shown = now
            share = f"{self._done / self._steps:.0%}, " if self._done < self._steps else ""
            _say(f"{self._what}: {share}{words}.")

    def _new_bar(self) -> Any:
        """A bar for a terminal. None for a log, which gets a few plain lines."""
        from tqdm import tqdm

        with suppress(AttributeError, ValueError):  # There is no stderr, or it is closed.
            if sys.stderr.isatty():
                layout = "{l_bar}{bar}|{postfix}" if self._steps else "{desc}{postfix}"
                total = self._steps or None
                return tqdm(
                    desc=self._what, total=total, bar_format=layout, miniters=0, leave=False
                )
        return None

    def _stop_showing(self, finished: bool) -> None:
        if self._bar is not None:
            self._bar.close()
        if self._showing and finished:
            _say(f"{self._what} took {_in_words(self._elapsed())}.")
        self._showing, self._bar = False, None


@contextmanager
def one_task(what: str) -> Iterator[None]:
    """Make the tasks of the decorated function give one notice between them."""
    with Task(what):
        yield


@contextmanager
def tracked[T](what: str, items: Iterable[T], seconds: float = 0) -> Iterator[Iterator[T]]:
    """A `Task` with a step for each of a few light items. The block loops over what it is given."""
    steps = list(items)

    def each(task: Task) -> Iterator[T]:
        for item in steps:
            yield item
            task.advance()

    with Task(what, seconds, len(steps)) as task:
        yield each(task)


def report_progress() -> None:
    """Announce the work under way if it has become long, and show how far it is."""
    long = [task for task in _state.stack if task._is_long()]
    if not long or not _speaks():
        return
    timed = [task for task in long if task._remaining() is not None]
    chosen = next((task for task in long if task._steps > 1), (timed or long)[0])
    if not chosen._showing:  # After the notice, a further long part only adds what is new.
        subject = (timed or [chosen])[0]
        depth = max(map(_state.stack.index, (subject, chosen)))
        advice = [task._advice for task in _state.stack[: depth + 1] if task._advice]
        new = [text for text in dict.fromkeys([*advice, _HOW_TO_HIDE]) if text not in _state.told]
        _state.told.update(new)
        _say(" ".join([subject._notice(), *new]))
    for task in _state.stack[_state.stack.index(chosen) + 1 :]:
        task._stop_showing(finished=False)
    chosen._show()


def _speaks() -> bool:
    shown = _state.shown
    if shown is None:
        shown = os.environ.get(_VARIABLE, "").lower() not in ("0", "false", "no", "off")
    return shown and MPI.COMM_WORLD.rank == 0


def _say(line: str) -> None:
    from tqdm import tqdm

    # A stderr that is missing, closed or full must not end the work, on one rank alone at that.
    with (
        suppress(AttributeError, OSError, ValueError),
        tqdm.external_write_mode(sys.stderr, nolock=True),
    ):
        sys.stderr.write(f"dolfinx_riesz: {_state.reword(line)}\n")
        sys.stderr.flush()


def _in_words(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
