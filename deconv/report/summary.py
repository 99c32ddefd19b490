"""The summary: what an output was made from, what was chosen, and why."""

import json
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deconv.report.text import brief
from deconv.version import __version__

if TYPE_CHECKING:
    from deconv.restore.types import Result

FORMAT = 1
Summary = dict[str, Any]
_ALWAYS = ("solver", "prior", "alpha", "noise", "background")


def describe(part: str, result: "Result") -> dict[str, Any]:
    """One entry of `results`. The values stand alone, and again under `choices` with their sources."""
    last = result.history[-1] if result.history else None
    return {
        "part": part,
        **{name: result.choices[name].value if name in result.choices else None for name in _ALWAYS},
        "iterations": last.iteration if last else 0,
        "ffts": result.ffts,
        "seconds": round(result.seconds, 4),
        "converged": result.converged,
        "reason": result.reason,
        "chi2": last.chi2 if last else None,
        **({"error": last.error} if last and last.error is not None else {}),
        "choices": {name: {"value": c.value, "source": c.source} for name, c in result.choices.items()},
        "trials": result.trials,
    }


def write_summary(path: Path, contents: Mapping[str, Any]) -> Summary:
    """Write strict JSON, in which a number that is not finite is null, and give back what was written."""
    summary: Summary = _plain({"format": FORMAT, "version": __version__, "status": "ok", **contents})
    path.write_text(json.dumps(summary, indent=1) + "\n", encoding="ascii")
    return summary


def read_summary(path: Path) -> Summary | None:
    """The summary in a file, or None if there is no file or it is not one of ours."""
    try:
        with path.open("rb") as file:
            start = file.read(64)
            summary: Any = json.loads(start + file.read()) if b'"format"' in start else None
    except (OSError, ValueError, RecursionError):
        return None
    match summary:
        case {
            "format": version,
            "inputs": [*inputs],
            "output": {"mtime_ns": int()},
            "recipe": dict(),
            "warnings": list(),
            "results": [*results],
        } if version == FORMAT and all(isinstance(entry, dict) for entry in (*inputs, *results)):
            return dict(summary)
    return None


def choice_lines(choices: Mapping[str, Mapping[str, Any]]) -> Iterator[tuple[str, str]]:
    """Each choice's name, and its value with its source, in words."""
    for name, choice in choices.items():
        yield name, f"{brief(choice['value'])} ({choice['source']})"


def ending(result: Mapping[str, Any]) -> str:
    """How the solve of one entry of `results` ended, in words."""
    verb = "converged" if result["converged"] else "did not converge"
    text = (
        f"{'stopped' if result['reason'] == 'iterations' else verb} after {result['iterations']} iterations"
    )
    figures = [f"{name} {brief(result[name])}" for name in ("chi2", "error") if result.get(name) is not None]
    return ", ".join([text if result["reason"] == "iterations" else f"{text} ({result['reason']})", *figures])


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
