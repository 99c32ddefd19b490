"""`deconv blind`."""

import sys
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import click

from deconv.cli import options


@click.command("blind")
@click.argument("channels", metavar="CHANNEL...", nargs=-1, required=True, type=options.PATH)
@click.option("-o", "--output", metavar="OUT", help="A .fits file, or a directory.")
@options.settings_options
@options.optics_options
@options.solver_option
@options.problem_options
@options.truth_option
@options.report_option
@options.overwrite_option
@options.dry_run_option
@options.strict_option
@click.option(
    "-j", "--jobs", type=click.IntRange(min=1), metavar="N", help="Patches at once [default: the cores]."
)
@options.threads_option
@options.memory_option
@options.scheduler_option
@options.verbosity_options
def command(**given: Any) -> None:
    """Restore images whose blur is unknown, by phase diversity.

    Each CHANNEL is a file with one frame or a cube of frames, taken through its own known aberration. The
    output holds the object, and the PSFs, wavefronts and Zernike terms of every frame.

    \b
      deconv blind focus.fits defocus.fits --set 'diversity.defocus=[0, 1]' --set optics.sampling=2
    """
    from deconv.batch.pieces import piece_runner
    from deconv.cli.display import display
    from deconv.jobs.blind import blind_job, run_blind
    from deconv.jobs.machine import Allowance, compiling_for
    from deconv.jobs.outcome import Status

    job = blind_job(given["channels"], given["output"], options.settings_from(given))
    job = replace(job, **{name: given[name] for name in ("truth", "report", "overwrite", "strict")})
    with closing(display(given["quiet"], given["verbose"])) as listener:
        listener.begin(1, ())
        tell, allowance = partial(listener.progress, job), Allowance.of(given["max_memory"], given["threads"])
        runner = piece_runner(given["scheduler"], allowance, given["jobs"], tell, listener.warn, "patch")
        with compiling_for(allowance.share(1), tell):
            outcome = run_blind(job, allowance.share(1), tell, runner, given["dry_run"])
        listener.outcome(outcome)
    sys.exit(int(outcome.status is Status.FAILED))
