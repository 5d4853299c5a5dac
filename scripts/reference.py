"""Write the generated parts of docs/reference.md, or with `--check` fail if they are out of date.

Run it as `python -m scripts.reference`. Each function in `PARTS` gives the text between two comments of the page.
"""

import ast
import inspect
import json
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import get_args

import click
from pydantic import BaseModel
from pydantic.fields import FieldInfo

import lowtide
from lowtide.data.times import DAY, HOUR
from lowtide.errors import LowtideError, Reason
from lowtide.settings import Settings
from lowtide_cli.main import lowtide as command_line
from lowtide_gateway.api.rpcs import GatewayRpcs
from lowtide_gateway.api.web.openapi import describe

ROOT = Path(__file__).resolve().parent.parent
PAGE = ROOT / "docs/reference.md"

# Flags that many commands share are described once: those of a command that has no others of its own.
SHARED_FLAGS = {"connection": ("grids", ()), "file": ("import", ("--grid", "--covariates", "--step"))}


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in (header, *rows)]
    lines.insert(1, "|---" * len(header) + "|")
    return "\n".join(lines)


def first_paragraph(text: str | None) -> str:
    return " ".join(inspect.cleandoc(text or "").split("\n\n")[0].split())


def as_code(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def flags_of(command: click.Command) -> dict[str, click.Option]:
    options = (option for option in command.params if isinstance(option, click.Option) and not option.hidden)
    return {(option.secondary_opts or option.opts)[0]: option for option in options}


def commands() -> str:
    context = click.Context(command_line)
    by_name = {name: command_line.get_command(context, name) for name in command_line.list_commands(context)}

    shared: dict[str, dict[str, click.Option]] = {}
    taken: set[str] = set()
    for kind, (name, own) in SHARED_FLAGS.items():
        shared[kind] = {flag: option for flag, option in flags_of(by_name[name]).items() if flag not in {*own, *taken}}
        taken.update(shared[kind])

    rows = []
    for name, command in by_name.items():
        arguments = [each.make_metavar(context) for each in command.params if isinstance(each, click.Argument)]
        flags = flags_of(command)
        kinds = [kind for kind in shared if shared[kind].keys() <= flags.keys()]
        own = [flag for flag in flags if not any(flag in shared[kind] for kind in kinds)]
        listed = ", ".join([*(f"`{flag}`" for flag in own), *(f"*{kind}*" for kind in kinds)])
        rows.append((f"`{' '.join([name, *arguments])}`", first_paragraph(command.help), listed))

    tables = [table(("Command", "What it does", "Flags"), rows)]
    for kind, flags in shared.items():
        described = ((f"`{flag}`", first_paragraph(option.help)) for flag, option in flags.items())
        tables.append(table((f"The *{kind}* flags", "Meaning"), described))
    return "\n\n".join(tables)


def key_docstrings(section: type[BaseModel]) -> dict[str, str]:
    """The string that follows each field in the source. Python does not keep these."""
    [definition] = ast.parse(inspect.getsource(section)).body
    return {
        field.target.id: first_paragraph(after.value.value)
        for field, after in pairwise(definition.body)
        if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr)
    }


def default_of(field: FieldInfo) -> str:
    value = field.default
    if field.default_factory or value in (None, "", [], {}):
        return ""
    if field.annotation is float and value >= HOUR:
        return f"`{value / DAY:g}d`" if value % DAY == 0 else f"`{value / HOUR:g}h`"
    return f"`{value:g}`" if isinstance(value, float) else f"`{str(value).lower()}`"


def section_tables(name: str, section: type[BaseModel]) -> Iterator[str]:
    docstrings = key_docstrings(section)
    rows, below = [], {}
    for key, field in section.model_fields.items():
        kind = (field.annotation, *get_args(field.annotation))[-1]  # Of a mapping, its values' type.
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            below[key if kind is field.annotation else f"{key}.NAME"] = kind
        elif key in docstrings:
            rows.append((f"`{key}`", default_of(field), docstrings[key]))
        else:
            sys.exit(f"{section.__name__}.{key} needs a docstring in lowtide/settings.py")
    if name:
        yield f"**`[{name}]`** {first_paragraph(section.__doc__)}"
    yield table(("Key", "Default", "Meaning"), rows)
    for key, kind in below.items():
        yield from section_tables(key, kind)


def settings() -> str:
    return "\n\n".join(section_tables("", Settings))


def rpcs() -> str:
    comments = json.loads((ROOT / "lowtide/v1/comments.json").read_text())
    rows = []
    for method in GatewayRpcs.descriptor.methods:
        writes = "" if method.name in GatewayRpcs.reading else "*"
        streams = "†" if method.client_streaming or method.server_streaming else ""
        rows.append((f"`{method.name}`{writes}{streams}", comments[method.full_name]))
    return table(("RPC", "What it does"), rows)


def routes() -> str:
    rows = [
        (f"`{verb.upper()} {path}`", operation["description"])
        for path, operations in describe({})["paths"].items()
        for verb, operation in operations.items()
    ]
    return table(("Route", "Answer"), rows)


def python() -> str:
    public = {name: getattr(lowtide, name) for name in lowtide.__all__}
    functions = {f"{name}()": value for name, value in public.items() if inspect.isfunction(value)}
    classes = {name: value for name, value in public.items() if inspect.isclass(value) and not name.endswith("Error")}
    rows = ((f"`{name}`", first_paragraph(value.__doc__)) for name, value in (functions | classes).items())
    methods = [name for name in vars(lowtide.Client) if not name.startswith("_")]
    return f"{table(('Name', 'What it is'), rows)}\n\nThe clients' methods are {as_code(methods)}."


def errors() -> str:
    """The reasons come in groups, each of which begins with the default reason of its error class."""
    by_default_reason = {kind.reason: kind for kind in (LowtideError, *LowtideError.__subclasses__())}
    rows = []
    for reason in Reason:
        kind = by_default_reason.get(reason)
        rows.append((as_code((kind.code.name, kind.__name__)) if kind else "", f"`{reason}`", reason.meaning))
    return table(("Status and Python class", "Reason", "Meaning"), rows)


PARTS = {part.__name__: part for part in (commands, settings, python, rpcs, routes, errors)}
_PART = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.S)


def regenerated(page: str) -> str:
    return _PART.sub(lambda found: f"{found[1]}\n{PARTS[found[2]]()}\n\n{found[3]}", page)


def main() -> None:
    page = PAGE.read_text("utf-8")
    if "--check" not in sys.argv:
        PAGE.write_text(regenerated(page), "utf-8")
    elif regenerated(page) != page:
        sys.exit("docs/reference.md is out of date: run `python -m scripts.reference`")


if __name__ == "__main__":
    main()
