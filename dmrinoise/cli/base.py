"""What every command has: a request, a grouped help, and errors without tracebacks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import click

from dmrinoise.cli.console import Console
from dmrinoise.cli.headings import Heading, heading_of
from dmrinoise.cli.piping import count_pipes, drain, through_pipes
from dmrinoise.cli.values import Pipe
from dmrinoise.errors import InputError
from dmrinoise.io.text import printable

_WIDEST_FLAGS = 26  # columns; longer flags get a line of their own


class Command(click.Command):
    """Use as ``@click.command(name, cls=Command, run=..., examples=..., references=...)``.

    The decorated function only turns the options into a request, and returns it. ``run`` then
    hands the request to its workflow, and prints any result. The two are apart so that ``batch``
    can learn what a command's options ask for without running it.

    ``examples`` holds pairs of a sentence and a command line. The first goes in the main help.
    """

    def __init__(
        self,
        *args: Any,
        run: Callable[[Any, Console], None],
        examples: Sequence[tuple[str, str]] = (),
        references: Sequence[str] = (),
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self._run, self.examples, self.references = run, examples, references

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records = [
            (heading_of(parameter), record)
            for parameter in self.get_params(ctx)
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx))
        ]
        # The same width under every heading, so that the explanations line up.
        width = max(len(flags) for _, (flags, _) in records if len(flags) <= _WIDEST_FLAGS)
        for heading in Heading:
            rows = [(flags.ljust(width), text) for at, (flags, text) in records if at is heading]
            if rows:
                with formatter.section(heading.value):
                    formatter.write_dl(rows, col_max=width)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Examples"):
            for purpose, line in self.examples:
                formatter.write_text(purpose)
                formatter.write(f"    {line}\n")
        if self.references:
            with formatter.section("References"):
                for reference in self.references:
                    formatter.write_text(reference)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, list(args))
        except click.UsageError as error:
            if not ctx.resilient_parsing:
                drain(self, args)
            message = printable(error.format_message())  # it may quote a file's name
            raise click.UsageError(message, ctx) from None

    def build_request(self, ctx: click.Context) -> Any:
        """The request that the parsed options make. No file has been looked at yet."""
        if any(count_pipes(ctx, end) for end in Pipe):
            ctx.fail("A pipe carries one image, so - cannot serve every scan. Give a file.")
        try:
            return super().invoke(ctx)
        except InputError as error:  # a method has refused one of its parameters
            raise click.UsageError(str(error), ctx) from None

    def invoke(self, ctx: click.Context) -> None:
        from dmrinoise.resources import check_room_to_load
        from dmrinoise.workflows.requests import UsageError

        console = ctx.ensure_object(Console)
        try:
            with through_pipes(ctx):
                check_room_to_load()
                self._run(self.build_request(ctx), console)
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except UsageError as error:
            raise click.UsageError(str(error), ctx) from None
        except KeyboardInterrupt:
            ctx.exit(130)
        except Exception as error:
            if console.verbose and not isinstance(error, InputError | MemoryError):
                import traceback

                traceback.print_exc()
            console.error(_explain(error))
            ctx.exit(1)


def _explain(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return "ran out of memory. Give the job more, or crop the image."
    if isinstance(error, OSError):
        return f"{error}."
    return (
        f"a bug in dmrinoise stopped the run ({type(error).__name__}: {error}). "
        "Please report it, with the output of --verbose."
    )
