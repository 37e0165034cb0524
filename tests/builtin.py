"""The first trial of every variant of every built-in scenario."""

from functools import cache
from itertools import product

from scenarios import load_scenario


def variants(name):
    """Each variant's label, such as `paper protocol=atpl sigma=0.01`, and its swept values."""
    sweep = load_scenario(name).keys.get("sweep", {})
    settings = [dict(zip(sweep, values, strict=True)) for values in product(*sweep.values())]
    return {" ".join([name, *(f"{key}={value}" for key, value in own.items())]): own for own in settings}


def scenario_of(label):
    name = label.split()[0]
    return load_scenario(name, variants(name)[label])


@cache
def first_run(label):
    return scenario_of(label).simulate()
