"""The rule on existing files, for outputs that have no summary to say what they were made from."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from deconv.errors import InputError
from deconv.settings.files import named_files, split_extension
from deconv.settings.schema import Settings


def check_replaceable(
    outputs: Iterable[Path], settings: Settings, inputs: Sequence[Path], overwrite: bool
) -> None:
    """Raise InputError if an output is one of `inputs` or a file that the settings name, or must be kept."""
    sources = [split_extension(path)[0] for path in inputs]
    sources += [split_extension(name)[0] for _, name in named_files(settings)]
    for output in filter(Path.exists, outputs):
        if any(source.exists() and output.samefile(source) for source in sources):
            raise InputError(f"{output} is an input, and an input is never overwritten; choose another -o")
        if not overwrite:
            raise InputError(f"{output} exists; give --overwrite to replace it, or another -o")
