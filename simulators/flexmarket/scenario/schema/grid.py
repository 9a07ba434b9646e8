"""`[grid]`, `[[feeder]]` and `[demand]`."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import Discriminator, Field, Tag

from flexmarket.scenario.schema.base import Files, Section, Whole
from flexmarket.scenario.schema.series import Series, SeriesFile

NumberOrName = Annotated[
    Annotated[Whole, Tag("<number>")] | Annotated[str, Tag("<name>")],
    Discriminator(lambda value: "<name>" if isinstance(value, str) else "<number>"),
]


class Network(Section):
    """The keys that `[grid]` and `[[feeder]]` share: the grid's source and its limits."""

    case: object
    """A grid's name, the path of its file or of RTS-GMLC's folder, or a pandapower net."""
    min_vm_pu: float | None = Field(default=None, gt=0, lt=2)
    """The lowest voltage at all buses. Absent: the grid's own, else 0.9."""
    max_vm_pu: float | None = Field(default=None, gt=0, lt=2)
    """The highest voltage at all buses. Absent: the grid's own, else 1.1."""
    max_loading_percent: float | None = Field(default=None, gt=0)
    """The highest loading of all branches. Absent: the grid's own."""


class Generator(Section):
    """`[[grid.generator]]`: values for one of the grid's generators, or a new generator."""

    generator: NumberOrName | None = None
    """The number or the name of the generator to change."""
    element: str | None = None
    """Its pandapower table, such as "sgen", if two generators share the number."""
    bus: Whole | None = None
    """Where to add a new generator."""
    available_mw: Series | None = None
    """The most that it can give. At 0 it is out."""
    price: Series | None = None
    """Replaces its cost, per MWh. An added generator is free without it."""
    name: str | None = None
    """What results and messages call it."""
    fuel: str | None = None
    """The report adds up dispatch by it. Unused "wind" and "solar" count as curtailed."""
    ramp_mw_per_h: float | None = Field(default=None, gt=0)
    """How fast its output above its minimum can rise or fall."""
    min_up_h: float | None = Field(default=None, ge=0, le=1e6)
    """For how long it stays on after a start."""
    min_down_h: float | None = Field(default=None, ge=0, le=1e6)
    """For how long it stays off after a stop."""
    start_cost: float | None = Field(default=None, ge=0)
    """The cost of each start. Absent: the grid file's."""
    co2_t_per_mwh: float | None = None
    """Its emission rate."""


class Grid(Network):
    """`[grid]`: the main grid."""

    case: object = None
    """A grid's name, its file, RTS-GMLC's folder, or a pandapower net. Absent: only bus 0."""
    power_flow: Literal["dc", "ac"] | None = None
    """The kind of power flow. Absent: "ac" with feeders or a case's import price, else "dc"."""
    import_price: Series | None = None
    """Replaces the slacks' own costs, per MWh: a feeder buys at its substation."""
    generator: list[Generator] = []
    """Changes to the grid's generators, and new ones."""
    generator_file: Files | None = None
    """A table with a row for each such generator, and their keys as its columns."""
    security: Literal["none", "n-1"] = "none"
    """With "n-1", flows keep their limits after the loss of any one circuit of a mesh."""


class ByBus(SeriesFile):
    """A file with a series of demand for each bus."""

    column: str = ""
    """The column of values, if the file has a row for each bus and time."""
    bus_column: str | None = None
    """The column that names the bus. Absent: the file has a column for each bus."""


class Demand(Section):
    """`[demand]`: inflexible demand and renewable output."""

    total_mw: Series | None = None
    """Total demand, which is split like the grid's own loads. Absent: the grid's own loads."""
    peak_mw: float | None = Field(default=None, gt=0)
    """Rescales the total to this peak."""
    renewable_mw: Series = 0.0
    """Renewable output. It is taken off demand, and split in the same way."""
    by_bus: ByBus | None = None
    """Demand bus by bus, in place of a total."""
    profiles: bool = False
    """Whether to follow the grid's own profiles of loads and generators, as SimBench has them."""


class Feeder(Network, Demand):
    """`[[feeder]]`: a distribution grid at a bus of the main grid, with its own demand."""

    name: str = Field(min_length=1)
    """What fleets and results call it."""
    bus: Whole
    """The bus of the main grid that takes the place of the feeder's slack."""
