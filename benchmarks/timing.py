"""Timing, shared by the benchmarks."""

import time


def timed(function):
    """The seconds that a call takes, and its value."""
    started = time.perf_counter()
    value = function()
    return time.perf_counter() - started, value


def best_of(repeats, *functions):
    """Each function's least time. They take turns, so that drift affects them alike."""
    rounds = [[timed(function)[0] for function in functions] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]
