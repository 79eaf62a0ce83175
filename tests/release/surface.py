"""Prints what a program may rely on, for whichever edgebp it imports."""

import contextlib
import dataclasses
import inspect
import io
import json
import re

import edgebp
from edgebp.cli import main
from edgebp.grid import build


def parameters(function):
    """Each as its name, kind, and whether it may be left out. None for a built-in."""
    with contextlib.suppress(ValueError):
        found = inspect.signature(function).parameters.values()
        return [(p.name, p.kind.name, p.default is not p.empty) for p in found]
    return None


def describe(name, value):
    yield name, parameters(value) if callable(value) else None
    if inspect.isclass(value):
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        for member in {*dir(value), *(field.name for field in fields)}:
            if not member.startswith("_"):
                found = getattr(value, member, None)
                yield f"{name}.{member}", parameters(found) if callable(found) else None


def help_of(*command):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        main([*command, "--help"])
    return text.getvalue()


exported = {name: getattr(edgebp, name) for name in edgebp.__all__}
exported |= {f"build.{n}": getattr(build, n) for n in ("COLUMNS", "Case", "Table", "build_grid")}
names = dict(entry for pair in exported.items() for entry in describe(*pair))
flags = [
    f"{command} {flag} {choice}".strip()
    for command in re.findall(r"^ {4}([a-z]+)\b", help_of(), re.M)
    for line in re.findall(r"^  (-\S+(?: ?\S)*)", help_of(command), re.M)
    for flag in re.findall(r"(?<!\S)--?[a-z][a-z-]*", line)
    for choice in ["", *",".join(re.findall(r"{(.*?)}", line)).split(",")]
]
print(json.dumps({"file": edgebp.__file__, "names": names, "flags": flags}))
