"""`deconv simulate`."""

from dataclasses import fields
from typing import Any

import click

from deconv.cli import options
from deconv.report.text import printable

_AMOUNT = click.FloatRange(0, 1e15)


@click.command("simulate")
@click.argument("scene", default="satellite")
@click.option(
    "-o",
    "--output",
    type=options.PATH,
    default="simulated",
    metavar="DIR",
    help="The folder to write [default: simulated].",
)
@click.option(
    "--size",
    type=click.IntRange(16, 4096),
    metavar="N",
    help="Pixels along a side [default: 256; with --defocus, 128].",
)
@options.settings_options
@options.psf_options
@click.option(
    "--turbulence", type=click.FloatRange(0, 40), metavar="D/r0", help="Blur by a random phase screen."
)
@click.option("--defocus", metavar="W,W...", help="Make channels for `deconv blind`: waves peak-to-valley.")
@click.option(
    "--frames", type=click.IntRange(1, 1000), metavar="T", help="Frames in each channel [default: 4]."
)
@click.option(
    "--photons",
    type=click.FloatRange(0, 1e15, min_open=True),
    metavar="N",
    help="From the object, in a frame [default: 1000 a pixel; binary, 1e6].",
)
@click.option("--read-noise", type=_AMOUNT, default=3.0, metavar="E", help="In electrons [default: 3].")
@click.option("--background", type=_AMOUNT, metavar="E", help="The sky, in electrons a pixel [default: 0].")
@click.option(
    "--noise-percent",
    type=_AMOUNT,
    metavar="P",
    help="Instead, white noise with this share of the blurred object's norm.",
)
@click.option(
    "--seed", type=click.IntRange(min=0), default=0, metavar="N", help="For all that is random [default: 0]."
)
@options.overwrite_option
@click.option("-q", "--quiet", is_flag=True, help="Print only errors.")
def command(**given: Any) -> None:
    """Make a test problem with its truth.

    SCENE is binary, stars, satellite, surface or an image file. The blur is --psf, or the optics with or
    without --turbulence; by default, moffat:4. The folder gets the data, the PSF, the truth and a settings
    file that runs as it is.
    """
    from deconv.jobs.simulate import Order, simulate

    stated = {
        "background": given["background"],
        "diversity.defocus": given["defocus"] and f"[{given['defocus']}]",
    }
    given["assignments"] += tuple(f"{key}={value}" for key, value in stated.items() if value is not None)
    order = Order(**{field.name: given[field.name] for field in fields(Order)})
    for line in simulate(order, options.settings_from(given), given["output"], given["overwrite"]):
        if not given["quiet"]:
            click.echo(printable(line), err=True)
