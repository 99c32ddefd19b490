"""`deconv precompile`."""

import click


@click.command("precompile")
@click.option("-q", "--quiet", is_flag=True, help="Print only errors.")
def command(quiet: bool) -> None:
    """Compile every loop now, so that no later run waits for one.

    Use it when a container is built. The code suits only this kind of processor.
    """
    from deconv.api import rehearsal
    from deconv.compiled import compiling, loop
    from deconv.errors import DeconvError
    from deconv.jobs.machine import core_limit

    def say(text: str) -> None:
        if not quiet:
            click.echo(text, err=True)

    with compiling(core_limit() - 1):
        for name, run in (("the default run", rehearsal.default_run), *rehearsal.other_runs()):
            known = len(loop.IN_USE)
            run()
            if added := len(loop.IN_USE) - known:
                say(f"{added:3} for {name}")
    if not loop.IN_USE or not all(one.is_stored() for one, _ in loop.IN_USE):
        raise DeconvError(
            "the loops could not be stored; set NUMBA_CACHE_DIR to a folder that can be written"
        )
    say(f"{len(loop.IN_USE):3} loops are compiled and stored")
