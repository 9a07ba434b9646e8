"""The scenario with one key set to any value."""

from __future__ import annotations

import re
from collections.abc import Mapping
from enum import Enum, auto
from math import isfinite

from flexmarket.capacity.search import Scale
from flexmarket.devices import KINDS
from flexmarket.errors import InputError
from flexmarket.horizon import MESSAGES
from flexmarket.protocol.wire import Json, is_number
from flexmarket.scenario.build import RunBuilder
from flexmarket.scenario.documents.document import ScenarioSource, read_document
from flexmarket.scenario.system.unused import unused_lines
from flexmarket.schemes.catalogue import COORDINATIONS

TABLES = ("fleet", "site", "demand", "feeder", "grid")
UNCOORDINATED = ("time-greedy", "flat")
"""The first of these that a market has stands for no coordination."""
_NO_LIMITS = {"max_loading_percent": 1e9, "min_vm_pu": 1e-3, "max_vm_pu": 1.999}
_OF_ONE_SCHEME = ("market.signal", "market.signals")
_SIZES = ("count", "per_site")
_SHORTAGE_PRICE = 1e5
_EXAMPLE = "such as fleet.NAME.count or fleet.NAME.power_kw"


class Seen(Enum):
    """Which of the grid's limits a nodal market keeps."""

    ALL = auto()
    TRANSMISSION = auto()
    NONE = auto()


class Variants:
    """Checks the scenario and the key, and then makes the scenario for each trial."""

    def __init__(
        self, source: ScenarioSource, overrides: Mapping[str, object], key: str, up_to: float
    ) -> None:
        self.document = read_document(source, overrides)
        self.key = key
        self._refuse_unfit(up_to)
        self._path, self._own_value = self._locate()
        is_fleet_key = self._path[0] == "fleet" and len(self._path) > 2
        self.fleet = int(self._path[1]) if is_fleet_key else None
        """The position of the fleet that the key belongs to."""
        self.changes = self._changes()
        """What every trial changes in the scenario, besides the key and the seed."""
        self._earlier: dict[Seen, RunBuilder] = {}
        highest_guess = int(up_to) if up_to >= 1 else up_to
        self.guess: float = min(self._own_value or 1, highest_guess)
        """The value at which the first search starts."""
        self.base: RunBuilder = self._checked(self.guess, {})
        self.is_whole: bool = self.guess % 1 == 0 and not self._accepts(self.guess - 0.01)
        """Whether the key takes only whole numbers."""
        self.scale: Scale = self._scale(up_to)
        self.uncoordinated = self._uncoordinated()
        """The scheme that stands for no coordination."""
        self.coordinations = [self.uncoordinated]
        if self.base.market.coordination != self.uncoordinated:
            self.coordinations.append(self.base.market.coordination)

    def at(self, value: float, seed: int, coordination: str, seen: Seen = Seen.ALL) -> RunBuilder:
        """The checked scenario. At 0, a fleet's key takes that fleet away."""
        changes = {"seed": seed, "market.coordination": coordination} | self._lifting(seen)
        if coordination != self.base.market.coordination:
            changes |= dict.fromkeys(_OF_ONE_SCHEME)
        return self._checked(value, changes, seen)

    def remarks(self) -> list[str]:
        """What an ordinary run would say about the scenario and about its grids."""
        if self.fleet is not None and f"fleet.{self.fleet}.placement" in self.changes:
            self.base.added_keys = [f"fleet[{self.base.fleet_names[self.fleet]}].placement"]
        record = self.base.record
        found = list(record.remarks)
        if self.base.grid is not None and self.base.grid.is_secured:
            found.append(
                "grid.security binds only the market. The power flow that judges a capacity tries "
                "no outages, so the capacity need not be N-1 secure."
            )
        return [*found, *unused_lines(record.unused_grid_data)]

    def _checked(
        self, value: float, changes: Mapping[str, object], seen: Seen = Seen.ALL
    ) -> RunBuilder:
        number = int(value) if value == int(value) else value
        changes = {**self.changes, **changes, ".".join(self._path): number}
        if value == 0 and self.fleet is not None:
            changes |= self._without_fleet(self.fleet)
        builder = RunBuilder(self.document.content, changes)
        builder.label = self.document.label
        # Reading the grid and its demand can take longer than the trial.
        if seen in self._earlier and self._path[0] not in ("grid", "feeder"):
            builder.grids = self._earlier[seen].grids
        if seen in self._earlier and self.fleet is not None:
            builder.loads = self._earlier[seen].loads
        try:
            self._earlier[seen] = builder.check()
        except InputError as error:
            when = "" if number == self._own_value else f" (with {self.key} = {number})"
            raise InputError(*(fault + when for fault in error.faults)) from None
        return builder

    def _refuse_unfit(self, up_to: float) -> None:
        if not is_number(up_to) or up_to <= 0:
            raise InputError(f"--up-to: is {up_to!r}; give a number above 0")
        content = self.document.content
        grid = content.get("grid")
        has_grid = isinstance(grid, dict) and ("case" in grid or content.get("feeder"))
        if not has_grid:
            raise InputError(
                f"{self.document.label}: a hosting capacity is that of a grid; add a [grid], such "
                'as case = "create_cigre_network_lv"'
            )

    def _locate(self) -> tuple[list[str], float | None]:
        """The key's parts, with positions for names, and its value in the scenario."""
        place = f"--vary {self.key:.80}"
        parts = re.sub(r"\[(\w+)\]", r".\1", self.key).split(".")
        if "=" in self.key:
            raise InputError(f"{place}: give the key alone, and its highest value as --up-to")
        if parts[0] not in TABLES or not all(parts):
            raise InputError(f"{place}: puts no load on the grid; vary a key {_EXAMPLE}")
        try:
            read_document(self.document.content, {self.key: 1})
        except InputError as error:
            raise InputError(*(x.replace("--set", "--vary", 1) for x in error.faults)) from None
        found: object = self.document.content
        for depth, part in enumerate(parts):
            if isinstance(found, list):
                names = [each.get("name") if isinstance(each, dict) else None for each in found]
                position = names.index(part) if part in names else int(part)
                parts[depth] = str(position)
                found = found[position]
            elif isinstance(found, dict):
                found = found.get(part)
            else:
                found = None
        if found is None:
            return parts, None
        if not isinstance(found, int | float) or isinstance(found, bool):
            has_mean = isinstance(found, dict) and "mean" in found
            fix = f"{self.key}.mean" if has_mean else f"a key {_EXAMPLE}"
            raise InputError(f"{place}: is {found!r:.60}, which is not a number; vary {fix}")
        own_value = max(found, 0) if isfinite(found) else None
        return parts, own_value

    def _changes(self) -> dict[str, object]:
        changes: dict[str, object] = {"grid.power_flow": "ac", "market.compare": []}
        if self.fleet is None:
            return changes
        fleet = f"fleet.{self.fleet}"
        written = self.document.content["fleet"][self.fleet]
        if "placement" not in written:
            changes[f"{fleet}.placement"] = "random"
        # A fleet's size can be given in only one way.
        varied = self._path[-1]
        if varied in _SIZES:
            for key in _SIZES:
                if key != varied and key in written:
                    changes[f"{fleet}.{key}"] = None
        return changes

    def _without_fleet(self, position: int) -> dict[str, object]:
        """The changes that take a fleet away, along with the events that only it could have."""
        content = self.document.content
        gone = self.base.fleet(position)
        fleets = [each for n, each in enumerate(content["fleet"]) if n != position]

        def remains(event: Json) -> bool:
            if "fleet" in event:
                return bool(event["fleet"] != gone.name)
            if event["kind"] in gone.kind.events:
                return any(event["kind"] in KINDS[each["kind"]].events for each in fleets)
            return bool(fleets) or event["kind"] != MESSAGES

        return {"fleet": fleets, "event": list(filter(remains, content.get("event", [])))}

    def _scale(self, up_to: float) -> Scale:
        if self.is_whole and up_to != int(up_to):
            raise InputError(f"--up-to: is {up_to:g}, but {self.key} counts; give a whole number")
        if self.fleet is not None and self._path[-1] == "per_site":
            sites = self.base.fleet(self.fleet).sites or ()
            return Scale(0, up_to, steps=len(sites))
        if self.fleet is not None or self._accepts(0):
            lowest: float = 0
        elif self.is_whole:
            lowest = 1
        else:
            lowest = float(f"{self.guess / 1000:.1g}")
        return Scale(lowest, up_to, steps=1 if self.is_whole else 0)

    def _accepts(self, value: float) -> bool:
        try:
            self._checked(value, {})
        except InputError:
            return False
        return True

    def _uncoordinated(self) -> str:
        kind = self.base.market.kind
        for name in UNCOORDINATED:
            if name in COORDINATIONS[kind]:
                return name
        raise InputError(
            f"{self.document.label}, market.kind: in a {kind} market, devices have no demand of "
            'their own to host; use a market such as "nodal"'
        )

    def _lifting(self, seen: Seen) -> dict[str, object]:
        """The keys that hide limits from the market, and let it go on through any shortage."""
        market = self.base.market
        grids = self.base.grids
        if seen is Seen.ALL or market.kind != "nodal" or grids is None:
            return {}
        lifted: dict[str, object] = {}
        if getattr(market, "shortage_price", None) is None:
            lifted["market.shortage_price"] = _SHORTAGE_PRICE
        hidden = [part.grid.is_feeder or seen is Seen.NONE for part in grids.parts]
        limits: Mapping[str, object] = _NO_LIMITS
        if all(hidden):
            # With no limit left, the market needs no AC flow of its own.
            lifted["grid.power_flow"] = "dc"
            limits = {**_NO_LIMITS, "min_vm_pu": None, "max_vm_pu": None}
        for number, is_hidden in enumerate(hidden):
            if is_hidden:
                # The first part is the main grid, and the feeders follow.
                table = "grid" if number == 0 else f"feeder.{number - 1}"
                lifted |= {f"{table}.{key}": value for key, value in limits.items()}
        return lifted
