"""The man pages, shell completions and Boutiques descriptors, made from the Click definitions."""

from __future__ import annotations

from dmrinoise.cli.manuals import boutiques, man, shells
from dmrinoise.cli.manuals.outline import outline


def generate() -> dict[str, str]:
    """The text of each file, by its path in the repository."""
    program, commands = outline()
    return {
        "completions/dmrinoise": shells.bash(program, commands),
        "completions/_dmrinoise": shells.zsh(program, commands),
        "completions/dmrinoise.fish": shells.fish(program, commands),
        "man/dmrinoise.1": man.main_page(program, commands),
        **{f"man/dmrinoise-{command.name}.1": man.command_page(command) for command in commands},
        **{
            f"packaging/boutiques/dmrinoise-{command.name}.json": boutiques.descriptor(command)
            for command in filter(boutiques.takes_one_image_to_another, commands)
        },
    }
