"""Boutiques descriptors, by which a platform learns how to call a command."""

from __future__ import annotations

import json
import math
from typing import Any

import click

from dmrinoise import __version__
from dmrinoise.cli.group import program
from dmrinoise.cli.manuals.outline import Outline
from dmrinoise.cli.values import IMAGE, NEW_IMAGE, NEW_PAGE, File, Matrix, Number, NumberOrImage

Fields = dict[str, Any]
_ARGUMENTS = {"input": "The image to read.", "output": "The name of the image to write."}
_BESIDE_THE_OUTPUT = {"sidecar": ".json", "output_bval": ".bval", "output_bvec": ".bvec"}


def takes_one_image_to_another(command: Outline) -> bool:
    return command.usage.endswith("] INPUT OUTPUT")


def descriptor(command: Outline) -> str:
    """No option has a default value here, or a platform would pass it as if it had been chosen."""
    definition = program.get_command(click.Context(program), command.name)
    assert definition
    helps = {option.flags[0]: option.help for option in command.options}
    inputs, outputs, groups = [], [], []
    for parameter in definition.params:
        if isinstance(parameter, click.Option) and parameter.hidden:
            continue
        flag = max(parameter.opts, key=len)
        name = flag.lstrip("-").replace("-", "_")
        common: Fields = {"description": (helps | _ARGUMENTS)[parameter.opts[0]]}
        if isinstance(parameter, click.Option):
            common |= {"command-line-flag": flag, "optional": True}
        forms = _forms(name, parameter)
        inputs += [_named(id) | {"value-key": _key(id)} | form | common for id, form in forms]
        if len(forms) > 1:
            members = [id for id, _ in forms]
            groups.append(
                _named(f"{name}_given") | {"members": members, "mutually-exclusive": True}
            )
        if parameter.type in (NEW_IMAGE, NEW_PAGE):
            written = {"path-template": _key(name), "optional": not parameter.required}
            outputs.append(_named(f"{name}_file") | written)
    outputs += [_beside_the_output(id, ending) for id, ending in _BESIDE_THE_OUTPUT.items()]
    if "--maps" in helps:
        outputs.append(_beside_the_output("map_files", "_*") | {"list": True})
    fields = {
        "name": f"dmrinoise {command.name}",
        "tool-version": __version__,
        "schema-version": "0.5",
        "author": "The dmrinoise developers",
        "description": " ".join(command.paragraphs),
        "command-line": " ".join(["dmrinoise", command.name, *(i["value-key"] for i in inputs)]),
        "inputs": inputs,
        **({"groups": groups} if groups else {}),
        "output-files": outputs,
        "error-codes": [
            {"code": 1, "description": "Failed, as when an input cannot be used."},
            {"code": 2, "description": "Wrong usage."},
        ],
        "tags": {"domain": ["neuroinformatics", "dmri"]},
    }
    return json.dumps(fields, indent=2) + "\n"


def _named(id: str) -> Fields:
    return {"id": id, "name": id.replace("_", " ")}


def _key(id: str) -> str:
    return f"[{id.upper()}]"


def _beside_the_output(id: str, ending: str) -> Fields:
    return _named(id) | {
        "path-template": _key("output") + ending,
        "path-template-stripped-extensions": sorted(IMAGE.endings, key=len, reverse=True),
        "optional": True,
    }


def _forms(name: str, parameter: click.Parameter) -> list[tuple[str, Fields]]:
    """An input has one type, so an option that takes a number or an image becomes two."""
    kind = parameter.type
    if isinstance(parameter, click.Option) and parameter.is_flag:
        return [(name, {"type": "Flag"})]
    if isinstance(kind, NumberOrImage):
        return [(name, _number(Number(above=True))), (f"{name}_map", {"type": "File"})]
    if isinstance(kind, File):
        return [(name, {"type": "String" if kind in (NEW_IMAGE, NEW_PAGE) else "File"})]
    if isinstance(kind, Matrix):
        return [(name, {"type": "String"})]
    if isinstance(kind, Number):
        return [(name, _number(kind))]
    if isinstance(kind, click.Choice):
        return [(name, {"type": "String", "value-choices": list(kind.choices)})]
    raise NotImplementedError(f"{name} has a type that no descriptor can hold yet")


def _number(kind: Number) -> Fields:
    fields: Fields = {"type": "Number", "integer": kind.whole, "minimum": kind.low}
    if kind.above:
        fields["exclusive-minimum"] = True
    if kind.high < math.inf:
        fields["maximum"] = kind.high
    return fields
