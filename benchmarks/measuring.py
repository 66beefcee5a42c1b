"""Timing and memory, as the benchmarks share them."""

import concurrent.futures
import multiprocessing
import resource
import sys
import time

import numpy as np


def cpu_time(work, *arguments):
    """Return the CPU seconds that a call takes, and its result."""
    began = time.process_time()
    result = work(*arguments)
    return time.process_time() - began, result


def least_times(works, rounds):
    """Return the least CPU time of each call, over interleaved rounds."""
    return np.min([[cpu_time(work)[0] for work in works] for _ in range(rounds)], axis=0)


def geometric_mean(ratios):
    return float(np.exp(np.mean(np.log(ratios))))


def megabytes(usage=None):
    """Return the peak resident memory, by default of this process."""
    usage = usage or resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def apart(work, *arguments):
    """Return the result of a call in a fresh process, or None if that process crashed."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, mp_context=context) as pool:
        try:
            return pool.submit(work, *arguments).result()
        except concurrent.futures.BrokenExecutor:
            return None
