"""The pages' templates, in which every value is escaped unless it is marked safe."""

from pathlib import Path
from typing import Any

import jinja2


def rendered(name: str, **values: Any) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(Path(__file__).with_name(name).read_text(encoding="utf-8")).render(values)
