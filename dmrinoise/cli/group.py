"""The ``dmrinoise`` program: its commands, loaded when they are asked for."""

from __future__ import annotations

import importlib
import pkgutil

import click

from dmrinoise import __version__
from dmrinoise.cli import commands

_LEADING_METHODS = ("xqnlm", "lowrank")  # the help lists these first
_OTHER_SECTIONS = {
    "Describe the noise": ("estimate-noise", "transform"),
    "Run a study": ("batch",),
    "Judge and plan": ("evaluate", "sensitivity", "simulate", "spiral"),
    "Install": ("compile",),
}


def _methods() -> tuple[str, ...]:
    """Every module in ``commands/`` that no other section lists is a way to denoise."""
    names = {module.name.replace("_", "-") for module in pkgutil.iter_modules(commands.__path__)}
    return (
        *_LEADING_METHODS,
        *sorted(names.difference(_LEADING_METHODS, *_OTHER_SECTIONS.values())),
    )


SECTIONS = {"Denoise": _methods(), **_OTHER_SECTIONS}


class Program(click.Group):
    """The command ``a-b`` is ``command`` in the module ``commands/a_b.py``."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [name for names in SECTIONS.values() for name in names]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        module = cmd_name.replace("-", "_")
        return importlib.import_module(f"dmrinoise.cli.commands.{module}").command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        names = self.list_commands(ctx)
        if args[0] not in names and not args[0].startswith("-") and not ctx.resilient_parsing:
            import difflib

            close = difflib.get_close_matches(args[0], names, 1)
            hint = f"Did you mean {close[0]}?" if close else "To denoise a scan, use xqnlm."
            ctx.fail(f"No such command {args[0]!r}. {hint}")
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.list_commands(ctx))) + 2
        for title, names in SECTIONS.items():
            with formatter.section(title):
                for name in names:
                    if command := self.get_command(ctx, name):
                        formatter.write(f"  {name:{width}}{command.get_short_help_str(200)}\n")
                        for _, line in getattr(command, "examples", ())[:1]:
                            formatter.write(f"  {'':{width}}  {line}\n")


@click.group(
    "dmrinoise",
    cls=Program,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="`dmrinoise COMMAND --help` gives a command's options, examples and references.",
)
@click.version_option(__version__, message="dmrinoise %(version)s")
def program() -> None:
    """Take the noise out of diffusion MRI.

    Start with xqnlm on the raw scan, before any other processing. It needs no options: gradient
    tables are found beside the image, and the noise is measured from the data.

    An image given as - is piped from or to an MRtrix3 command.
    """
