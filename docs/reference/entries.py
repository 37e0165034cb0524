"""An MkDocs hook that fills in the reference, so that no page has to list the public names or the commands."""

import inspect
import re
from importlib import import_module

from typer.main import get_command

from scenarios.cli import app

NAMES = re.compile(r"<!-- names: ([\w.]+) -->")
COMMANDS = "<!-- commands -->"


def entries(package):
    """A mkdocstrings directive for each public name, but for the modules, which have pages of their own."""
    module = import_module(package)
    public = (name for name in module.__all__ if not inspect.ismodule(getattr(module, name)))
    return "\n\n".join(f"::: {package}.{name}" for name in sorted(public, key=str.lower))


def usage(command, name, parent=None):
    """The help of a command, or of each command in a group."""
    context = command.context_class(command, parent, name, terminal_width=100)
    if not hasattr(command, "commands"):
        return f"## {context.command_path}\n\n```text\n{command.get_help(context)}\n```"
    return "\n\n".join(usage(child, child_name, context) for child_name, child in command.commands.items())


def on_page_markdown(markdown, **_):
    markdown = NAMES.sub(lambda marker: entries(marker[1]), markdown)
    return markdown.replace(COMMANDS, usage(get_command(app), "tickloc")) if COMMANDS in markdown else markdown
