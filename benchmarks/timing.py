"""What the speed benchmarks share. Importing it keeps BLAS, here and in R, to one thread."""

import os
import subprocess
import tempfile
import time
from pathlib import Path
from statistics import median

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

_R_PREAMBLE = """
suppressMessages(library(quantreg)); a <- commandArgs(TRUE)
cpu_seconds <- function(work) sum(system.time(suppressWarnings(work))[1:2])
"""


def timed(work, repeats, clock=time.perf_counter):
    """The least time of several runs, and the result."""
    seconds = []
    for _ in range(repeats):
        start = clock()
        result = work()
        seconds.append(clock() - start)
    return min(seconds), result


def cpu_timed(work, repeats):
    """For work on one thread: other programs on the machine disturb CPU time less."""
    return timed(work, repeats, time.process_time)


def in_r(program, data, *arguments):
    """Runs R on a file of doubles, which the program overwrites with its own."""
    import numpy as np

    with tempfile.TemporaryDirectory() as folder:
        numbers, source = Path(folder, "data.bin"), Path(folder, "run.R")
        np.asarray(data, dtype=float).tofile(numbers)
        source.write_text(_R_PREAMBLE + program)
        subprocess.run(["Rscript", source, numbers, *map(str, arguments)], check=True)
        return np.fromfile(numbers)


def median_ratio(slow, fast, repeats):
    """Timed in turns, so that a machine whose speed drifts treats both alike."""
    return median(timed(slow, 1)[0] / timed(fast, 1)[0] for _ in range(repeats))
