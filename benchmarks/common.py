"""What the benchmarks share."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path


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
