"""The text that a fit prints. Nothing here is collective."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dolfinx_riesz.fields.description import show
from dolfinx_riesz.inference.findings.estimates import Estimates
from dolfinx_riesz.inference.findings.intervals import Ends
from dolfinx_riesz.inference.problem import FitProblem, Outcome

#: That of the intervals in a summary.
LEVEL = 0.95
_APPROXIMATE = "The intervals are from a parabola. interval(name) profiles the likelihood itself."
_NONE_MISSED = (
    "The data lack the variance that this law has within a cell, as averages or simulations on "
    "this mesh do, so the fit does not count it. The parameters hold for larger scales only."
)


class Summary:
    """All but the intervals is worded at once, before the user can change an argument."""

    def __init__(
        self, problem: FitProblem, outcome: Outcome, found: Estimates, notes: Sequence[str]
    ) -> None:
        data = problem.data
        count, replicates = data.seen.sum(), data.seen.shape[1]
        self._title = f"{problem.law.title}, fitted to {count:,} values"
        if replicates > 1:
            self._title += f" in {replicates} replicates"
        if data.censored is not None:
            self._title += f", of which {data.censored.sum():,} are bounds"
        self._rows = list(_rows(problem, outcome, found))
        value = outcome.log_likelihood
        error = f" ± {value.error:.2g}" if value.error else ""
        method = outcome.method
        if data.censored is not None:
            method = method.removeprefix("exact, ") + ", by expectation propagation"
        self._likelihood = f"Log-likelihood {value:.3f}{error} ({method})"
        self._remarks = problem.law.remarks(outcome.trial.shapes)
        if not outcome.counts_missed:
            self._remarks.append(_NONE_MISSED)
        elif outcome.missed is not None:
            deviation = np.sqrt(np.median(outcome.missed))
            self._remarks.append(
                f"At a typical point the mesh misses a deviation of {deviation:.2g}."
            )
        self._remarks += [f"Warning: {note}" for note in notes]

    def text(self, intervals: Mapping[str, Ends], profiled: bool) -> str:
        """A table, and what follows it."""
        heading = f"{LEVEL:.0%} interval" if profiled else f"{LEVEL:.0%} interval, roughly"
        rows = [("", "estimate", "standard error", heading if intervals else "")]
        for row in self._rows:
            ends = intervals.get(row[0], ())
            rows.append((*row, " to ".join(f"{end:.4g}" for end in ends)))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = [
            f"  {a:<{widths[0]}}  {b:>{widths[1]}}  {c:>{widths[2]}}  {d}".rstrip()
            for a, b, c, d in rows
        ]
        caveat = [_APPROXIMATE] if intervals and not profiled else []
        return "\n".join([self._title, *table, self._likelihood, *caveat, *self._remarks])


def _rows(
    problem: FitProblem, outcome: Outcome, found: Estimates
) -> Iterator[tuple[str, str, str]]:
    def estimated(name: str) -> tuple[str, str, str]:
        return name, f"{found.values[name]:.5g}", f"{found.errors[name]:.3g}"

    for scale in problem.law.scales:
        for name in (*(parameter.name for parameter in scale.parameters), scale.amplitude):
            if name in scale.given:
                yield name + scale.suffix, show(scale.given[name]), "given"
            else:
                yield estimated(name + scale.suffix)
    if problem.data.estimates_errors:
        yield estimated("noise")
    else:
        std = problem.data.observed.error_std
        yield (
            "noise",
            " to ".join(dict.fromkeys(f"{x:.5g}" for x in (std.min(), std.max()))),
            "given",
        )
    for name, value, error in found.axes:
        yield name, f"{value:.5g}", f"{error:.3g}"
    for name, factor, error in zip(problem.data.names, *outcome.factors, strict=True):
        spread = "floats" if np.isnan(error) else f"{error:.3g}"
        yield name.replace(":, ", ""), f"{factor:.5g}", spread
