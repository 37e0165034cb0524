"""Every public name has an entry in the reference, whose docstring describes each of its parameters or keys."""

import inspect
import pydoc
import re
import runpy
from pathlib import Path

import pytest
from pydantic import BaseModel

import tickloc

REFERENCE = Path(__file__).parents[2] / "docs/reference"
MODULES = (tickloc, tickloc.protocols, tickloc.plots, tickloc.formulas)
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
# Users never make these, so their arguments are not public.
RETURNED = (tickloc.Deployment, tickloc.Node, tickloc.Synchronisation, tickloc.Truth)


@pytest.fixture(scope="module")
def filled_in():
    hook = runpy.run_path(REFERENCE / "entries.py")["on_page_markdown"]
    return "\n".join(hook(page.read_text(encoding="utf-8")) for page in REFERENCE.glob("*.md"))


def keys_of(thing):
    if inspect.isclass(thing) and issubclass(thing, BaseModel):
        return list(thing.model_fields)
    if thing in RETURNED or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return []
    return list(inspect.signature(thing).parameters)


def test_every_public_name_and_command_has_an_entry(filled_in):
    entered = [pydoc.locate(path) for path in re.findall(r"^::: (\S+)", filled_in, re.MULTILINE)]
    assert [name for name, thing in PUBLIC.items() if not any(thing is other for other in entered)] == []
    assert {"tickloc track", "tickloc firmware build"} <= set(re.findall(r"^## (.*)", filled_in, re.MULTILINE))


@pytest.mark.parametrize("name", sorted(set(PUBLIC) - {"tickloc.Steps"}))
def test_every_parameter_and_key_is_described(name):
    described = re.findall(r"^ +(\w+): \S", PUBLIC[name].__doc__, re.MULTILINE)
    assert [key for key in keys_of(PUBLIC[name]) if key not in described and not key.startswith("_")] == []


def test_help_begins_with_the_keys():
    start = "\n".join(pydoc.plain(pydoc.render_doc(tickloc.Clock)).splitlines()[:40])
    assert "white_fm: White frequency noise" in start
