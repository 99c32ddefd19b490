"""`deconv config`."""

from typing import Any

import click

from deconv.cli import options
from deconv.report.text import printable


@click.command("config")
@options.settings_options
def command(**given: Any) -> None:
    """Print a commented settings file, or check one.

    With -c or --set, the settings are checked, and those that differ from the defaults are printed as YAML.
    """
    if given["config"] is None and not given["assignments"]:
        from deconv.settings.reference import template

        click.echo(template(), nl=False)
        return

    from deconv.settings.reference import differences

    settings = options.settings_from(given)
    click.echo(differences(settings), nl=False)
    click.echo(printable(f"{given['config'] or '--set'}: the settings are valid"), err=True)
