"""The pages' templates, in which every value is escaped unless it is marked safe."""

from pathlib import Path
from typing import Any

import jinja2


def rendered(name: str, **values: Any) -> str:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.get_template(name).render(values)
