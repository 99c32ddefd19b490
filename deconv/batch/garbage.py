"""When Python's collector of cycles runs. Nothing else in a run's own processes touches it."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def paused() -> Iterator[None]:
    """Until `resume`, or the end of the block. Importing makes many objects and no garbage."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def resume() -> None:
    """For new objects only: in a forked worker, a look at the others would copy their pages."""
    gc.freeze()
    gc.enable()
