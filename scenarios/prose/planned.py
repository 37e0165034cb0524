"""What a plan found, in sentences and tables."""

import math

from scenarios.planning.deployment import Deployment, premises_of
from scenarios.prose.wording import Sheet, amount, number
from sim.utilities.display import counted


def _error(metres: float) -> str:
    return amount(metres, "m") if math.isfinite(metres) else "no fix"


def _share(share: float) -> str:
    """Only all of the area is 100 %."""
    return f"{math.floor(1000 * share + 1e-9) / 10:g} %"


def findings(deployment: Deployment) -> list[str]:
    premises, worst = premises_of(deployment), deployment.outages.iloc[0]
    accuracy, anchors = premises.wanted.accuracy, counted(len(deployment.anchors), "anchor")
    lines = [f"With {anchors}, a tag has a fix in {_share(deployment.fix)} of the area"]
    lines[0] += f", and one within {amount(accuracy, 'm')} in {_share(deployment.coverage)}." if accuracy else "."
    if math.isfinite(deployment.median):
        lines.append(f"Its RMSE is at most {_error(deployment.median)} in half of the area")
        lines[-1] += f", and {_error(deployment.p95)} in 95 %." if math.isfinite(deployment.p95) else "."
    if deployment.fix:
        left = f"a fix in {_share(worst['fix'])} of the area"
        left += f", {amount(accuracy, 'm')} in {_share(worst['coverage'])}" if accuracy else ""
        left += f", and {_error(worst['p95'])} in 95 %" if math.isfinite(worst["p95"]) else ""
        lines.append(f"Losing {worst.name} costs most: that leaves {left}.")
    return lines


def method(deployment: Deployment) -> str:
    premises = premises_of(deployment)
    height = "".join(f" at a height of {own:g} m" for own in premises.height)
    return (
        f"The figures are for one tag at rest{height}, located by maximum likelihood from "
        f"{premises.variant.setup.duration:g} s of the protocol's messages, at {len(premises.grid):,} points "
        f"{premises.spacing:g} m apart. They are the Cramér-Rao bound of the links that exist, with the error that "
        "NLOS "
        "biases add. Only the direct path is modelled."
    )


def anchor_sheet(deployment: Deployment) -> Sheet:
    premises, outages = premises_of(deployment), deployment.outages
    accuracy, rows = premises.wanted.accuracy, []
    for name, place in deployment.anchors.items():
        own = outages.loc[name]
        left = [_share(own["fix"]), *[_share(own["coverage"])] * bool(accuracy), *map(_error, own[["median", "p95"]])]
        rows.append([name, *(f"{value:.2f}" for value in place), *left])
    shares = ["fix", *([f"within {amount(accuracy, 'm')}"] if accuracy else [])]
    headings = ["anchor", *(f"{axis} (m)" for axis in "xyz"[: premises.space]), *shares, "median", "95 %"]
    return Sheet("The anchors; and without each, the share of the area with a fix, and the RMSE", headings, rows, 1)


def check_sheet(deployment: Deployment) -> Sheet:
    rows = [[number(x), number(y), _error(bound), _error(error)] for x, y, bound, error in deployment.checks.to_numpy()]
    title = "The map's RMSE at some points, beside the error of one simulated run at each"
    return Sheet(title, ["x (m)", "y (m)", "map", "one run"], rows, 0)
