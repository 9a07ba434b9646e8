"""What each participant has reported so far, and the summary's entries for fleets and sites."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields

from flexmarket.arrays import State
from flexmarket.coordination.agreement import ClearedWindow
from flexmarket.coordination.gaps import fleet_gap_of
from flexmarket.protocol.signals import Figure, Statement
from flexmarket.protocol.traded import RESERVES
from flexmarket.simulation.ledger import Ledger
from flexmarket.simulation.outturn import Outturn

Figures = Mapping[str, Figure]
Entry = dict[str, object]


@dataclass
class _Record:
    """One participant's run so far."""

    devices: int = 0
    energy_mwh: float = 0.0
    regret: float = 0.0
    turnover: float = 0.0
    max_regret: float = 0.0
    """Of any one device."""


class FleetRecords:
    """All that the summary says of participants. Their money comes from the ledger."""

    def __init__(self, fleets: Sequence[str], ledger: Ledger) -> None:
        """`fleets` has the name of each participant's fleet, or of its group of sites."""
        self._fleets = fleets
        self._ledger = ledger
        self._records = [_Record() for _ in fleets]
        self._figures: list[Figures] = [{} for _ in fleets]
        self._at_sites: dict[int, Mapping[str, Figures]] = {}
        """For each participant that is a group of sites, the figures of its fleets."""

    @property
    def max_regret(self) -> float:
        return max((record.max_regret for record in self._records), default=0.0)

    def add_regret(self, participant: int, regret: float, turnover: float) -> None:
        record = self._records[participant]
        record.regret += regret
        record.turnover += turnover

    def add_plan(self, participants: Sequence[int], plan: ClearedWindow) -> None:
        """A window that was cleared among these participants."""
        for in_plan, participant in enumerate(participants):
            self.add_regret(participant, plan.regrets[in_plan], plan.turnovers[in_plan])
            record = self._records[participant]
            record.max_regret = max(record.max_regret, plan.statements[in_plan].max_regret)

    def add_outturn(self, outturn: Outturn, slot_hours: float) -> None:
        for index, record in enumerate(self._records):
            statement = outturn.statements[index]
            record.energy_mwh += slot_hours * float(outturn.totals[index].power_mw.sum())
            record.devices = max(record.devices, statement.devices)
            record.max_regret = max(record.max_regret, statement.max_regret)
            if statement.figures:
                self._figures[index] = statement.figures
        self.note_sites(range(len(self._records)), outturn.statements)

    def note_sites(self, participants: Sequence[int], statements: Sequence[Statement]) -> None:
        for participant, statement in zip(participants, statements, strict=True):
            if statement.fleets is not None:
                self._at_sites[participant] = statement.fleets

    def summary(self, is_feasible: bool, defaults: Mapping[str, float]) -> dict[str, object]:
        """The keys `fleets` and `sites`. `defaults` stand for figures that a fleet lacks."""
        names = dict.fromkeys(self._fleets)
        fleets = {name: self._entry(name, defaults, is_billed=is_feasible) for name in names}
        sites: dict[str, Entry] = {}
        shares: dict[tuple[str, str], list[Figures]] = defaultdict(list)
        for participant, by_fleet in self._at_sites.items():
            site = self._fleets[participant]
            if site not in sites:
                sites[site] = _as_sites(fleets.pop(site))
            for fleet, figures in by_fleet.items():
                shares[site, fleet].append(figures)
        # A fleet at a site has the keys of any fleet, but no bill of its own.
        for (site, fleet), parts in shares.items():
            entry = self._entry(fleet, defaults, is_billed=False) | _combined(parts)
            entry["site"] = site
            entry["devices"] = int(sum(figures["devices"].value for figures in parts))
            fleets[fleet] = entry
        if sites:
            return {"fleets": fleets, "sites": sites}
        return {"fleets": fleets}

    def state(self) -> list[State]:
        return [asdict(record) for record in self._records]

    def restore(self, state: list[State]) -> None:
        known = {each.name for each in fields(_Record)}
        self._records = [_Record(**{key: own[key] for key in known & own.keys()}) for own in state]

    def _entry(self, name: str, defaults: Mapping[str, float], is_billed: bool) -> Entry:
        participants = [index for index, fleet in enumerate(self._fleets) if fleet == name]
        records = [self._records[index] for index in participants]
        devices = sum(int(record.devices) for record in records)
        bill = self._ledger.mean_bill(participants, devices)
        money = {"mean_bill": bill.total, "mean_payment": bill.payment}
        for line, amount in self._ledger.mean_lines(participants, devices).items():
            money[f"mean_{line}"] = amount
        money["max_regret"] = max((record.max_regret for record in records), default=0.0)
        regret = sum(record.regret for record in records)
        money["gap"] = fleet_gap_of(regret, sum(record.turnover for record in records))
        return {
            "devices": devices,
            "energy_mwh": sum((record.energy_mwh for record in records), 0.0),
            "mean_finish_h": None,
            **(money if is_billed else dict.fromkeys(money)),
            "unmet_kwh": 0.0,
            **defaults,
            **_combined(self._figures[index] for index in participants),
        }


def _as_sites(entry: Entry) -> Entry:
    """A fleet's entry as that of a group of sites, which sell no reserve."""
    left_out = {"devices", "mean_finish_h", *(f"mean_{each.account}" for each in RESERVES)}
    kept = {key: value for key, value in entry.items() if key not in left_out}
    return {"sites": entry["devices"], **kept}


def _combined(shares: Iterable[Figures]) -> dict[str, float | None]:
    """The figures of a fleet, from those of its aggregators."""
    joined: dict[str, Figure] = {}
    for figures in shares:
        for name, figure in figures.items():
            joined[name] = figure.joined(joined.get(name), name)
    values: dict[str, float | None] = {}
    for name, figure in joined.items():
        # On the wire, only its name says that a figure is a mean.
        if name.startswith("mean_"):
            values[name] = figure.value / figure.count if figure.count else None
        else:
            values[name] = figure.value
    return values
