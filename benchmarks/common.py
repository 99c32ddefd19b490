"""What the benchmarks share."""

import os
import subprocess
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

ROOT = Path(__file__).parents[1]
# Through a small process of its own, since a child's peak starts at the size of its parent.
_WATCH = """
import os, subprocess, sys, time
began = time.perf_counter()
print(os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)[2].ru_maxrss, time.perf_counter() - began)
"""


def watched(arguments: list[str | Path], **variables: str) -> tuple[float, int]:
    """The seconds that a command of deconv takes, and the peak bytes of its largest process."""
    line = [sys.executable, "-c", _WATCH, sys.executable, "-m", "deconv", *map(os.fspath, arguments)]
    peak, seconds = subprocess.check_output(line, cwd=ROOT, env=os.environ | variables).split()
    return float(seconds), 1024 * int(peak)


def public_data() -> Path | None:
    """The folder of public frames, if it is there."""
    folder = Path(os.environ.get("DECONV_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if folder.is_dir():
        return folder
    print("skipped the public frames: set DECONV_DATA")
    return None


def table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, a row at a time."""
    print("\n| " + " | ".join(heads) + " |\n" + "|---" * len(heads) + "|")
    for row in rows:
        print(
            "| " + " | ".join(f"{v:.3g}" if isinstance(v, float) else str(v) for v in row) + " |", flush=True
        )
    print()
