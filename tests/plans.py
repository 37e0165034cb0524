"""Floors to plan for, and the layouts that a placement must beat."""

from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd

from estimators.methods import Problem, solve_all
from scenarios import Scenario, load_scenario
from scenarios.planning.deployment import premises_of
from scenarios.planning.figures import Figures
from sim.log import InputError
from sim.run import links_of
from sim.world.floor import areas

UWB = {"tx_power": -14.3, "reference_loss": 48.7, "sensitivity": -102}
BRICK, PLASTER = {"material": "brick", "thickness": 0.24}, {"material": "plasterboard", "thickness": 0.05}


def box(width, depth):
    return [(0, 0), (width, 0), (width, depth), (0, depth)]


def open_floor(area, **keys):
    usual = {"protocol": "two-way", "options": {"messages": 4}, "duration": 0.1, "sigma": 1.5e-10, "trials": 2}
    return Scenario(**usual | keys | {"plan": {"area": area, **keys.get("plan", {})}})


def offices(**keys):
    """Rooms on both sides of a corridor, each with a door."""
    walls = [{"points": [(x, y), (x, y + 5)], **PLASTER} for x, y in product(range(5, 40, 5), (0, 7))]
    walls += [{"points": [(x + 1, y), (x + 5, y)], **BRICK} for x, y in product(range(0, 40, 5), (5, 7))]
    return open_floor(box(40, 12), **{"walls": walls, "radio": UWB} | keys)


def wings():
    """An L of three halls, for tags that only blink."""
    walls = [
        {"points": points, **BRICK}
        for points in ([(14, 0), (14, 8)], [(0, 14), (9, 14)], [(12, 30), (12, 12), (36, 12)])
    ]
    area, script = [(0, 0), (36, 0), (36, 12), (12, 12), (12, 30), (0, 30)], {"protocol": "blinks", "options": {}}
    return open_floor(area, **script, duration=0.5, walls=walls, radio=UWB | {"sensitivity": -98})


FLOORS = {"warehouse": (lambda: load_scenario("warehouse"), 12), "offices": (offices, 8), "wings": (wings, 9)}


def figures_of(deployment, points):
    """With the anchors at other points of the floor."""
    premises, height = premises_of(deployment), next(iter(deployment.anchors.values()))[2:]
    anchors = {name: (*point, *height) for name, point in zip(deployment.anchors, points.tolist(), strict=True)}
    return Figures.of(premises.errors(anchors, premises.grid).rmse, None)


def regular_grids(deployment):
    """Every grid that has as many points in the area, at the centres of its cells or out to the edges."""
    outline = premises_of(deployment).outline
    low, high = np.reshape(outline.bounds, (2, 2))
    for counts, inset in product(product(range(2, 9), repeat=2), (0.5, 0.02)):
        axes = (
            a + (b - a) * (np.arange(n) + inset) / (n - 1 + 2 * inset)
            for a, b, n in zip(low, high, counts, strict=True)
        )
        points = np.array(list(product(*axes)))
        if (is_inside := areas.holds(outline, points)).sum() == len(deployment.anchors):
            yield figures_of(deployment, points[is_inside])


def random_layouts(deployment, count):
    rng, outline = np.random.default_rng(0), premises_of(deployment).outline
    return [figures_of(deployment, areas.drawn_in(outline, rng, len(deployment.anchors))) for _ in range(count)]


def runs_of_ml(scenario, point, runs):
    """With the tag T1 at rest: the `error` of its first position, and whether it has none or several."""
    changes = {"nodes.T1.position": list(point)} | ({"layout.walk": None} if "layout" in scenario.keys else {})
    pinned, rows = scenario.changed(changes), []
    for trial in range(runs):
        run = pinned.simulate(trial)
        rows.append((np.nan, True))
        with suppress(InputError):
            found = solve_all([Problem(links_of(run), run.site)], ["ml"])[0]["ml"]
            if not isinstance(found, InputError) and (own := found.nodes.get("T1")) and own.position is not None:
                rows[-1] = (np.linalg.norm(own.position - point), "T1" in found.undetermined)
    return pd.DataFrame(rows, columns=["error", "undetermined"])
