"""The commands as plain data, the same under every version of Click."""

from __future__ import annotations

import inspect
from dataclasses import dataclass

import click

from dmrinoise.cli.group import program
from dmrinoise.cli.headings import Heading, heading_of
from dmrinoise.cli.values import FOLDER, File, Number


@dataclass(frozen=True)
class Value:
    """What an option or argument takes: some words, files with some endings, or a folder."""

    name: str
    words: tuple[str, ...] = ()
    endings: tuple[str, ...] = ()
    is_path: bool = False
    is_folder: bool = False
    repeats: bool = False


@dataclass(frozen=True)
class Option:
    """An option: its spellings, its place in the help, and the value that it takes, if any."""

    flags: tuple[str, ...]
    heading: Heading
    help: str
    value: Value | None = None

    @property
    def summary(self) -> str:
        return self.help.split(". ")[0].split("; ")[0].rstrip(".")


@dataclass(frozen=True)
class Outline:
    """A command, or the program itself."""

    name: str
    usage: str
    paragraphs: list[str]
    arguments: list[Value]
    options: list[Option]
    examples: list[tuple[str, str]]
    references: list[str]

    @property
    def summary(self) -> str:
        return self.paragraphs[0].split(". ")[0].rstrip(".")


def _value(parameter: click.Parameter) -> Value:
    kind = parameter.type
    choices = tuple(map(str, getattr(kind, "choices", ())))
    name = kind.get_metavar(parameter) if isinstance(kind, Number) else kind.name.upper()
    return Value(
        parameter.metavar or "|".join(choices) or name,
        choices or getattr(kind, "words", ()),
        getattr(kind, "endings", ()),
        isinstance(kind, File | click.Path),
        kind is FOLDER,
        parameter.nargs == -1,
    )


def _option(option: click.Option) -> Option:
    text = " ".join((option.help or "").split())
    if option.show_default:
        default = option.show_default if isinstance(option.show_default, str) else option.default
        text += f" Default: {default:g}." if isinstance(default, float) else f" Default: {default}."
    flags = (*option.opts, *option.secondary_opts)
    return Option(flags, heading_of(option), text, None if option.is_flag else _value(option))


def _describe(command: click.Command) -> Outline:
    paragraphs = inspect.cleandoc(command.help or "").replace("\b", "").split("\n\n")
    options = [_option(p) for p in command.params if isinstance(p, click.Option) and not p.hidden]
    return Outline(
        str(command.name),
        " ".join(command.collect_usage_pieces(click.Context(command))),
        [" ".join(paragraph.split()) for paragraph in paragraphs],
        [_value(p) for p in command.params if isinstance(p, click.Argument)],
        [*options, Option(("-h", "--help"), Heading.RUNNING, "Show the help and exit.")],
        list(getattr(command, "examples", ())),
        list(getattr(command, "references", ())),
    )


def outline() -> tuple[Outline, list[Outline]]:
    """The program itself, and its commands."""
    context = click.Context(program)
    commands = (program.get_command(context, name) for name in program.list_commands(context))
    return _describe(program), [_describe(command) for command in commands if command]
