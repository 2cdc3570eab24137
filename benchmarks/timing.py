"""Timing and reporting, shared by the benchmarks."""

import sys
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


def report(label, *values):
    print(f"{label:<72}" + "".join(f"{value:>10.3g}" for value in values), flush=True)


def run_sections(sections):
    """Run those named on the command line, or all."""
    by_name = {section.__name__: section for section in sections}
    for name in sys.argv[1:] or by_name:
        by_name[name]()
