"""`deconv info`."""

import sys
from pathlib import Path
from typing import Any

import click

from deconv.cli import options
from deconv.errors import InputError
from deconv.report.text import explain


@click.command("info")
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=options.PATH)
@options.settings_options
@options.psf_options
@options.solver_option
@options.problem_options
@options.output_options
@options.memory_option
@click.option("-v", "--verbose", is_flag=True, help="Describe every part of a stack, not only the first few.")
def command(files: tuple[Path, ...], max_memory: int | None, verbose: bool, **given: Any) -> None:
    """Show what run would read and choose.

    For each file: its images and planes, the parts that would be solved, and the noise, background and memory
    of each, with the source of every value.
    """
    from deconv.batch.discover import find_frames
    from deconv.cli.display import shorten
    from deconv.jobs.info import inspect_file
    from deconv.loading.templates import absolute

    settings = options.settings_from(given)
    failed = False
    for path in (one.path for file in files for one in find_frames([file], False, [absolute(settings)])[0]):
        try:
            for line in inspect_file(path, settings, max_memory, verbose):
                click.echo(shorten(line))
        except InputError as error:
            message = explain(error)
            click.echo(
                shorten(f"deconv: error: {message if str(path) in message else f'{path}: {message}'}"),
                err=True,
            )
            failed = True
    sys.exit(int(failed))
