"""Exceptions beyond Python's own."""


class ConvergenceError(RuntimeError):
    """A solver or an approximation did not reach the accuracy asked of it."""
