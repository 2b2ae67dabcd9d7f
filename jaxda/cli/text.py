"""Reading settings from the command line, and printing tables."""

import ast
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table


def parse_settings(pairs: Sequence[str]) -> dict[str, Any]:
    """`name=value` pairs, whose values are numbers, booleans, none or words."""
    settings = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not (name and equals and text):
            raise ValueError(f"`--set` takes name=value, as in inflation=1.05, but got {pair!r}.")
        try:
            is_keyword = text.lower() in ("true", "false", "none")
            settings[name.strip()] = ast.literal_eval(text.capitalize() if is_keyword else text)
        except (ValueError, SyntaxError):
            settings[name.strip()] = text
    return settings


def show_settings(settings: Mapping[str, Any]) -> str:
    """Settings as `--set` would take them."""
    words = {True: "true", False: "false"}
    return " ".join(
        f"{name}={words[value] if isinstance(value, bool) else value}"
        for name, value in settings.items()
    )


def print_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table whose cells are plain text. Into a file or a pipe, rows are not wrapped."""
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for column, heading in enumerate(headings):
        table.add_column(heading, no_wrap=column < len(headings) - 1, overflow="fold")
    for row in rows:
        table.add_row(*row)
    console.print(title)
    console.print(table)
