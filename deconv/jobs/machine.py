"""The memory and the cores that a run may use, and how they are shared among workers."""

import math
import os
import resource
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from deconv.blocks import usable_cores
from deconv.compiled.compilers import MEMORY, compiling
from deconv.jobs.outcome import COMPILING, Resources, Tell

SAFE_SHARE = 0.6
PARENT = 80_000_000
"""Bytes that the process which hands out the jobs takes."""
WORKER = 260_000_000
"""Bytes that a worker takes apart from the solve: the interpreter, LLVM, and buffers for files."""


@dataclass(frozen=True)
class Allowance:
    """What a whole run may use."""

    memory: int
    cores: int
    threads: int | None = None
    """For each job, if the user fixed it."""

    @classmethod
    def of(cls, max_memory: int | None, threads: int | None) -> "Allowance":
        """The user's limits, or a safe share of this machine."""
        return cls(max_memory or int(SAFE_SHARE * memory_limit()), core_limit(), threads)

    @property
    def is_too_small(self) -> bool:
        """Whether the program itself leaves too little of the cap to solve in, so that it may be exceeded."""
        return self.memory - PARENT - WORKER < self.memory // 4

    def workers(self, most: int, need: int = 0) -> int:
        """How many jobs that each need this much can run at once."""
        return max(1, min(most, (self.memory - PARENT) // (WORKER + max(need, WORKER // 8))))

    def share(self, workers: int) -> Resources:
        """What each of so many workers gets.

        Only a lone worker may tile, so whether and how a frame is tiled never depends on --jobs.
        """
        budget = (self.memory - PARENT) // workers - WORKER
        if self.is_too_small:
            budget = self.memory // 4
        return Resources(self.threads or max(1, self.cores // workers), budget, may_tile=workers == 1)


def compiling_for(resources: Resources, tell: Tell) -> AbstractContextManager[None]:
    """While a job waits for its loops, its other cores compile too, if it has the memory for that."""
    return compiling(min(resources.threads, resources.budget // MEMORY) - 1, partial(tell, COMPILING))


def memory_limit(root: Path = Path("/")) -> int:
    """The least of the machine's memory, its cgroups' limits and this process's limits."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
        limits += [int(text) for text in _cgroup_values(root, "memory", name) if text.isdigit()]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)


def core_limit(root: Path = Path("/")) -> int:
    """The cores that this process may run on, less what a cgroup's quota forbids."""
    quotas = [text.split() for text in _cgroup_values(root, "cpu", "cpu.max")]
    old = [_cgroup_values(root, "cpu", f"cpu.cfs_{name}_us") for name in ("quota", "period")]
    quotas += [list(pair) for pair in zip(*old, strict=False)]
    shares = [math.ceil(int(quota) / int(period)) for quota, period in quotas if quota.isdigit()]
    return max(1, min([usable_cores(), *shares]))


def _cgroup_values(root: Path, controller: str, name: str) -> Iterator[str]:
    """A control file of this process's cgroup and of each one above it, under version 1 or 2."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            relative = Path(group.lstrip("/"))
            for folder in (relative, *relative.parents):
                with suppress(OSError):
                    yield (root / "sys/fs/cgroup" / controllers / folder / name).read_text().strip()
