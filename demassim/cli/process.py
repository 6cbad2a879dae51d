"""Settings for a process that runs one command and ends. A program that imports demassim gets none of them."""

import gc
import os


def prepare() -> None:
    # The matrices are small, and starting BLAS's threads takes longer than multiplying them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The libraries create a million lasting objects as they load, which the collector would scan again and again.
    gc.set_threshold(200_000, 20, 100)


def wind_down() -> None:
    """Spare the exit its last collections, which take a third of a second. All files are closed by now."""
    gc.freeze()
