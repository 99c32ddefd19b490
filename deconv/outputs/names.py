"""Where an output goes."""

from pathlib import Path

from deconv.io.formats import split_name


def full_path(path: Path) -> Path:
    """One spelling for a file however its folder was reached. A link to a file keeps its own name."""
    return path.resolve() if path.is_dir() else path.parent.resolve() / path.name


def default_name(path: Path) -> str:
    """NAME.deconv.fits for NAME.fits."""
    stem, suffix = split_name(path.name)
    return f"{stem}.deconv{suffix}"


def output_folder(out: str | None) -> Path | None:
    """The directory that -o names, if it names one."""
    return Path(out).resolve() if out and (out.endswith("/") or Path(out).is_dir()) else None
