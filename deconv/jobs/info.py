"""What a run would read and choose, without solving anything."""

from collections.abc import Iterator
from pathlib import Path

from deconv.errors import InputError
from deconv.io import hints
from deconv.io.frame import Image, Role
from deconv.io.read import states_beam
from deconv.jobs.machine import PARENT, WORKER, Allowance
from deconv.jobs.solve import memory_for, tiles_for
from deconv.loading import templates
from deconv.loading.job import Job
from deconv.loading.parts import Part, open_inputs
from deconv.outputs.names import default_name
from deconv.report.text import brief
from deconv.restore.estimation.findings import estimate_frame
from deconv.settings.files import with_value
from deconv.settings.optics import Optics
from deconv.settings.schema import Settings

_STAND_IN = "gaussian:3"
"""The estimates of noise want a rough idea of the blur, to tell it from the scene."""
_MEASURED_PARTS = 8


def inspect_file(path: Path, settings: Settings, max_memory: int | None, every_part: bool) -> Iterator[str]:
    """Lines that describe a file."""
    assumed = settings.psf.source is None and settings.optics == Optics() and not states_beam(path)
    settings = templates.absolute(with_value(settings, ("psf", "source"), _STAND_IN) if assumed else settings)
    job = Job((path,), (settings,), path.with_name(default_name(path)))
    budget = Allowance.of(max_memory, None).share(1).budget
    with open_inputs(job) as inputs:
        yield f"{path} -> {job.output.name}"
        for image in inputs.frames[0].images:
            yield from _image_lines(image)
        parts = [part for part in inputs.parts() if not part.is_opacity]
        yield f"  {len(parts)} part{'s' * (len(parts) > 1)} to restore"
        shown = parts if every_part else parts[:_MEASURED_PARTS]
        for part in shown:
            yield f"  part {part.name}: {_size(part.shape)}"
            yield from (f"    {label:<11} {text}" for label, text in _part_facts(part, budget, assumed))
        if len(shown) < len(parts):
            yield f"  and {len(parts) - len(shown)} more parts; -v shows them"
        yield from (f"  warning: {text}" for text in dict.fromkeys(inputs.warnings + inputs.damage()))


def _size(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))


def _image_lines(image: Image) -> Iterator[str]:
    role = "copied as it is" if image.role is Role.OTHER else image.role.value
    yield f"  image {image.label}: {_size(image.shape)}, axes {image.axes}, {role}"
    if image.role is not Role.SCIENCE:
        return
    facts = image.facts
    if facts.unit:
        yield f"    unit        {facts.unit}"
    if facts.pixel_scale:
        yield f"    pixel       {facts.pixel_scale:.4g} arcsec"
    if facts.spacing:
        yield f"    pixel       {brief(dict(facts.spacing))} um"
    stated: list[tuple[str, hints.Hint | None]] = [("gain", hint) for hint in hints.gains(facts)]
    stated += [("read noise", hints.read_noise(facts)), ("saturation", hints.saturation(facts))]
    yield from (f"    {label:<11} {hint[0]:.5g} ({hint[1]})" for label, hint in stated if hint)


def _part_facts(part: Part, budget: int, assumed: bool) -> Iterator[tuple[str, str]]:
    choices = dict(part.choices)
    if assumed:
        del choices["psf"]
        yield "psf", f"none given; the estimates below assume {_STAND_IN}"
    try:
        found = estimate_frame(part.observations[0], part.settings)
        choices, warnings = choices | found.choices, found.warnings
    except InputError as error:
        warnings = [str(error)]
    yield from ((name, f"{brief(choice.value)} ({choice.source})") for name, choice in choices.items())
    need = memory_for(part)
    tiles = f", so it would be solved in {len(tiles_for(part, budget))} tiles" if need > budget else ""
    yield "memory", f"about {(need + PARENT + WORKER) / 1e6:.0f} MB{tiles}"
    yield from (("warning:", text) for text in warnings)
