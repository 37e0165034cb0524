"""A scenario's `[plan]`: where tags may be, where anchors may go, and what is asked of them."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from sim.utilities.settings import Name, Number, Positive, Series, Settings, Whole

MOST_ANCHORS = 200


def _checked_area(points: Series) -> Series:
    from sim.world.floor import areas

    areas.polygon(points)
    return points


def _as_several(value: Any) -> Any:
    return value if isinstance(value, list | tuple | bool) else [value]


Area = Annotated[Series, AfterValidator(_checked_area)]


class Mount(Settings):
    """Where anchors may be mounted: anywhere in an `area`, along a `line`, at some `points`, or on the `walls`.

    In three dimensions they go at a `height`, or at any of several; by default at those of the scenario's lowest and
    highest anchors.
    """

    area: Area | None = None
    line: Annotated[Series, Field(min_length=2)] | None = None
    points: Series | None = None
    walls: bool = False
    height: Annotated[tuple[Number, ...], BeforeValidator(_as_several), Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(map(bool, (self.area, self.line, self.points, self.walls))) > 1:
            raise ValueError("a mount is one of area, line, points and walls; give each its own entry")
        return self


class Planning(Settings):
    """docs/guides/planning.md describes every key."""

    area: Area | None = None
    height: Number | None = None
    spacing: Positive | None = None
    duration: Positive | None = None
    anchors: Annotated[Whole, Field(ge=1, le=MOST_ANCHORS)] | None = None
    accuracy: Positive | None = None
    fewest: bool = False
    coverage: Annotated[Number, Field(gt=0, le=1)] = 0.95
    keep: Annotated[bool | tuple[Name, ...], BeforeValidator(_as_several)] = False
    mounts: Annotated[tuple[Mount, ...], BeforeValidator(_as_several), Field(min_length=1)] = (Mount(),)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.fewest and (self.anchors or not self.accuracy):
            raise ValueError("fewest seeks the number of anchors that an accuracy needs; state that, and no anchors")
        return self
