"""`[[fleet]]` and `[weather]`."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from flexmarket.scenario.documents.validation import worded
from flexmarket.scenario.schema.base import Files, Names, Section, Whole, listed
from flexmarket.scenario.schema.series import Series, Where, Year
from flexmarket.scenario.schema.site import Tariff

MOST_DEVICES = 1_000_000_000

Address = Annotated[str, Field(pattern=r"^[^\s]+:\d{1,5}$")]


def _mostly_active(power_factor: float) -> float:
    if abs(power_factor) < 0.5:
        raise worded(f": is {power_factor:g}, but should be from 0.5 to 1, or from -1 to -0.5")
    return power_factor


class Fleet(Section):
    """`[[fleet]]`, without the device values, which depend on its kind."""

    name: str = Field(min_length=1)
    """What results call the fleet."""
    kind: str
    """The kind of its devices."""
    count: Whole | None = Field(default=None, ge=1, le=MOST_DEVICES)
    """The number of devices. With a file, its rows are repeated to make up this number."""
    file: Files | None = None
    """A table with a row for each device, or a charging log."""
    columns: dict[str, Names] = {}
    """The file's column for each device value. A time may have a date and a time column."""
    where: Where = {}
    """Which of the file's rows to take, such as {"site": ["north", "south"]}."""
    year: Year | None = None
    """Takes the stays of this year from the file, moved to the run's dates by whole weeks."""
    zone: str | None = None
    """The time zone of the fleet's times. Absent: that of the run."""
    day_first: bool | None = None
    """Whether 01/02/2024 in the file is in February."""
    decimal: Literal[".", ","] | None = None
    """The file's decimal mark."""
    swapped_dates: bool | None = None
    """Whether a spreadsheet has swapped day and month in the file."""
    cost: Any = None
    """A Python function in place of the quadratic cost, for the kinds that take one."""
    feeder: str | None = None
    """The name of the feeder whose buses `bus` means. Absent: the main grid."""
    placement: Literal["even", "random"] = "even"
    """With "random", each device draws its bus or site. A larger `count` keeps those places."""
    addresses: Annotated[list[Address], BeforeValidator(listed)] = []
    """Simulators elsewhere, as "HOST:PORT", among which the fleet is split."""
    broken_share: float | None = Field(default=None, ge=0, lt=1)
    """The share of the file's rows that may be broken. Absent: 0.1 for a log, else 0."""
    responsive_share: float = Field(default=1.0, ge=0, le=1)
    """The share of the devices that respond to prices. The others run as under "time-greedy"."""
    tariff: Tariff | None = None
    """Gives each device a meter of its own, with this tariff."""
    site: str | None = None
    """The name of the sites that hold the devices. Device i is at site i modulo their number."""
    per_site: float | None = Field(default=None, gt=0, le=MOST_DEVICES)
    """In place of `count`: the mean number of devices at each site."""
    power_factor: Annotated[float, AfterValidator(_mostly_active)] = Field(default=1.0, ge=-1, le=1)
    """0.5 to 1: reactive power has active power's sign. -1 to -0.5: it has the opposite sign."""


class Weather(Section):
    """`[weather]`: what buildings and heat pumps are exposed to."""

    outdoor_c: Series
    """The outdoor temperature."""
