"""What the speed benchmarks share. Importing it keeps BLAS, here and in R, to one thread."""

import os
import subprocess
import tempfile
import time
from pathlib import Path
from statistics import median

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")


def timed(work, repeats):
    """The least time of several runs, and the result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def in_r(program, data, *arguments):
    """Runs R on a file of doubles, which the program overwrites with its own."""
    import numpy as np

    with tempfile.TemporaryDirectory() as folder:
        numbers, source = Path(folder, "data.bin"), Path(folder, "run.R")
        np.asarray(data, dtype=float).tofile(numbers)
        source.write_text("suppressMessages(library(quantreg)); a <- commandArgs(TRUE)\n" + program)
        subprocess.run(["Rscript", source, numbers, *map(str, arguments)], check=True)
        return np.fromfile(numbers)


def median_ratio(slow, fast, repeats):
    """Timed in turns, so that a machine whose speed drifts treats both alike."""
    return median(timed(slow, 1)[0] / timed(fast, 1)[0] for _ in range(repeats))
