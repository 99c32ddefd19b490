"""`deconv run`."""

import sys
from contextlib import closing
from dataclasses import fields
from typing import Any

import click

from deconv.batch import garbage
from deconv.cli import options


@click.command("run")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=options.PATH)
@click.option("-o", "--output", metavar="OUT", help="A .fits, .tif or .png file, or a directory.")
@options.restoration_options
@click.option("--joint", is_flag=True, help="Align the inputs and fit one object to all; --psf may repeat.")
@options.report_option
@options.overwrite_option
@options.batch_options
def command(**given: Any) -> None:
    """Restore images whose blur is known.

    Each INPUT is a FITS or TIFF file, or a directory of them. NAME.fits gives NAME.deconv.fits, with a
    convergence log and a summary beside it. An output that is up to date is skipped.
    """
    click.get_current_context().with_resource(garbage.paused())
    from deconv.batch.run import Request, run_batch
    from deconv.cli.display import display

    given["settings"], given["joint"] = options.settings_of_frames(given)
    request = Request(**{field.name: given[field.name] for field in fields(Request)})
    with closing(display(given["quiet"], given["verbose"])) as listener:
        code = run_batch(request, listener)
    sys.exit(code)
