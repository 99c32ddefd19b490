"""The commented settings file and the settings reference, both made from the schema.

Renew the reference with `python -m deconv.settings.reference > docs/settings.md`.
"""

import ast
import inspect
import io
import itertools
import json
import textwrap
from collections.abc import Iterator

from pydantic.fields import FieldInfo
from ruamel.yaml import YAML

from deconv.settings.base import Section
from deconv.settings.document import MAX_BYTES, MAX_DEPTH, MAX_VALUES
from deconv.settings.fields import in_words, leaves, names, section_of
from deconv.settings.schema import Settings

_INTRODUCTION = f"""\
# Settings

<!-- Made from the schema: python -m deconv.settings.reference > docs/settings.md -->

Every setting has a default, so a file holds only what differs. `deconv config` prints a commented file, and
`deconv config -c FILE.yaml` checks one. [configs/](../configs) has files for the usual cases.

```yaml
psf:
  source: psfs/{{FILTER}}.fits
prior: {{name: relative, smoothness: 3}}
```

| Source, strongest first | Example |
|---|---|
| An option | `--alpha 1e-3` |
| `--set` | `--set prior.alpha=1e-3`, `--set 'optics.zernike={{4: 0.5}}'` |
| The YAML file, or [a summary](pipelines.md#repeating-a-run) | `-c pipeline.yaml`, `-c OUT.json` |
| The input's header | `GAIN`, `RDNOISE`, `SATURATE` |
| An estimate from the pixels | |

The file is YAML 1.2 in UTF-8 or UTF-16. Letter case does not matter in keys or in fixed words. `solver: rl`
is short for `solver: {{name: rl}}`, and likewise for `prior`, `psf` and `noise`. Paths are relative to the
file; on the command line they are relative to the working directory. A file name may be a
[template](pipelines.md#a-psf-for-each-frame), and may end in an extension, as in `flat.fits[MASK]`.

A file may have {MAX_BYTES // 1024} KiB, {MAX_DEPTH} levels and {MAX_VALUES:,} values, aliases written out.
"""


def template() -> str:
    """A settings file with every default and its help text."""
    head = "# Settings for deconv, with their defaults. Keep the lines that you change.\n"
    return head + "# Paths are relative to this file.\n" + "\n".join(_commented(Settings, "")) + "\n"


def differences(settings: Settings) -> str:
    """The settings that are not at their defaults, as YAML."""
    text = io.StringIO()
    yaml = YAML(typ="safe", pure=True)
    yaml.default_flow_style, yaml.width = False, 4096
    yaml.dump(settings.model_dump(exclude_defaults=True), text)
    return text.getvalue()


def reference() -> str:
    """The text of docs/settings.md."""
    groups = [("Top level", "", [(key, field) for key, field in leaves() if not key[1:]])]
    for name, field in Settings.model_fields.items():
        if inner := section_of(field):
            groups.append((name, _help_text(Settings, name) + "\n\n", list(leaves(inner, (name,)))))
    text = _INTRODUCTION
    for title, description, members in groups:
        text += f"\n## {title}\n\n{description}| Key | Default | Takes | Meaning |\n|---|---|---|---|\n"
        for key, field in members:
            section = section_of(Settings.model_fields[key[0]]) or Settings
            cells = (
                f"`{'.'.join(key)}`",
                f"`{_default(field)}`",
                in_words(field),
                _help_text(section, key[-1]),
            )
            text += "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |\n"
    return text


def _commented(section: type[Section], indent: str) -> Iterator[str]:
    for name, field in section.model_fields.items():
        if not indent:
            yield ""
        words = _help_text(section, name)
        if any(choice not in words for choice in names(field)) and len(names(field)) > 1:
            words += f" Takes {in_words(field)}."
        yield from textwrap.wrap(words, 100, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# ")
        if inner := section_of(field):
            yield f"{indent}{name}:"
            yield from _commented(inner, indent + "  ")
        else:
            yield f"{indent}{name}: {_default(field)}"


def _help_text(section: type[Section], name: str) -> str:
    """A setting's docstring on one line. Pydantic could find it, but would at the start of every run."""
    (tree,), inner = ast.parse(inspect.getsource(section)).body, section_of(section.model_fields[name])
    words = inner.__doc__ if inner else None
    for setting, below in itertools.pairwise(ast.iter_child_nodes(tree)):
        match setting, below:
            case ast.AnnAssign(ast.Name(found)), ast.Expr(ast.Constant(str(text))) if found == name:
                words = text
    return " ".join((words or "").split())


def _default(field: FieldInfo) -> str:
    value = field.get_default(call_default_factory=True)
    return value if isinstance(value, str) else json.dumps(value)


if __name__ == "__main__":
    print(reference(), end="")
