"""The meters of some sites: their load and limits, and the lines of each site's bill."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flexmarket.aggregators.sites.tasks import SiteConstraints
from flexmarket.arrays import Floats, Ints, State
from flexmarket.protocol.contract import Tariff
from flexmarket.protocol.quantities import KW_PER_MW, Totals
from flexmarket.protocol.traded import EARNS, ENERGY, OWN_COST, PAYS, BillItem, make_bill

METER_ITEMS = (
    ENERGY,
    BillItem("fee_cost", PAYS),
    BillItem("peak_cost", PAYS),
    BillItem("export_income", EARNS),
)


@dataclass(frozen=True)
class SiteData:
    """All that the scenario says of one group's sites at one bus."""

    name: str
    label: str
    """Names one of them in a message, once its number is added."""
    numbers: Ints
    load_shapes_kw: Floats
    """Shapes × slots. A site's load is its `load_shape` of these, times its `load_factor`."""
    load_shape: Ints
    load_factor: Floats
    import_limit_kw: Floats
    export_limit_kw: Floats
    tariff: Tariff

    def load_kw(self, slots: slice) -> Floats:
        """Sites × slots."""
        return self.load_shapes_kw[self.load_shape, slots] * self.load_factor[:, None]


class SiteInvoice(NamedTuple):
    """What some sites draw and pay in a window."""

    net_kw: Floats
    parts: dict[str, Floats]
    """Each site's energies and the parts of its bill, as the table `sites` has them."""
    last_peak_kw: Floats
    """Of the billing period in which the window ends."""

    @property
    def bills(self) -> Floats:
        return make_bill(self.parts, METER_ITEMS).total

    def totals(self, sites: SiteConstraints, load_kw: Floats) -> Totals:
        """The market counts the sites' own load as inflexible, so the power is the devices'."""
        window = sites.window
        tariff = sites.window.tariff
        assert tariff is not None
        import_mw = np.maximum(self.net_kw, 0.0).sum(axis=0) / KW_PER_MW
        export_mw = np.maximum(-self.net_kw, 0.0).sum(axis=0) / KW_PER_MW
        peak_cost = float(self.parts["peak_cost"].sum())
        metering = tariff.metering(import_mw, export_mw, window.slot_hours, peak_cost)
        power_mw = (self.net_kw - load_kw).sum(axis=0) / KW_PER_MW
        own_cost = float(self.parts[OWN_COST].sum())
        return Totals(power_mw, own_cost=own_cost, metering=metering)


def site_invoice(
    sites: SiteConstraints, power_kw: Floats, own_cost: Floats, market_price: Floats
) -> SiteInvoice:
    """Bill the rows' schedules by the formula of `Tariff`. `own_cost` is each site's."""
    net_kw = sites.net_kw(power_kw)
    tariff = sites.window.tariff
    assert tariff is not None
    import_kwh = np.maximum(net_kw, 0.0) * sites.window.slot_hours
    export_kwh = np.maximum(-net_kw, 0.0) * sites.window.slot_hours
    price = market_price if tariff.price is None else tariff.price
    export_price = price if tariff.export_price is None else tariff.export_price
    period = np.zeros(sites.window.slots) if tariff.period is None else tariff.period
    _, first_slots = np.unique(period, return_index=True)
    peaks_kw = np.maximum.reduceat(net_kw, first_slots, axis=1)
    peaks_kw = np.maximum(peaks_kw, 0.0)
    peaks_kw[:, 0] = np.maximum(peaks_kw[:, 0], sites.peak_kw)
    parts = {
        "import_kwh": import_kwh.sum(axis=1),
        "export_kwh": export_kwh.sum(axis=1),
        "energy_cost": import_kwh @ price / KW_PER_MW,
        "fee_cost": import_kwh @ tariff.fee / KW_PER_MW,
        "peak_cost": tariff.peak_charge * (peaks_kw.sum(axis=1) - sites.peak_kw),
        "export_income": export_kwh @ export_price / KW_PER_MW,
        OWN_COST: own_cost,
    }
    return SiteInvoice(net_kw, parts, peaks_kw[:, -1])


class Meters:
    """Each site's running totals over a run."""

    def __init__(self, data: SiteData) -> None:
        self._tariff = data.tariff
        self._nothing = np.zeros(len(data.numbers))
        self._sums: dict[str, Floats] = {}
        self._highest = {"peak_kw": self._nothing, "regret": self._nothing}
        self._period_peak_kw = self._nothing

    def peak_kw(self, slot: int) -> Floats:
        """The highest import that is already set in this slot's billing period."""
        period = self._tariff.period
        goes_on = period is not None and slot > 0 and period[slot] == period[slot - 1]
        return self._period_peak_kw if goes_on else self._nothing

    def add(self, found: SiteInvoice, generated_kw: Floats, slot_hours: float) -> None:
        """Slots that were carried out. An export counts as the site's own generation, if it can."""
        used_kw = np.maximum(generated_kw + np.minimum(found.net_kw, 0.0), 0.0)
        own = {"generated_kwh": generated_kw, "self_consumed_kwh": used_kw}
        amounts = found.parts | {name: kw.sum(axis=1) * slot_hours for name, kw in own.items()}
        self._sums = {name: x + self._sums.get(name, 0.0) for name, x in amounts.items()}
        self._period_peak_kw = found.last_peak_kw
        self.keep_highest("peak_kw", found.net_kw.max(axis=1))

    def keep_highest(self, name: str, values: Floats) -> None:
        self._highest[name] = np.maximum(self._highest[name], values)

    def columns(self) -> dict[str, Floats]:
        """Of the table `sites`."""
        sums = self._sums
        generated_kwh = self._sums["generated_kwh"]
        share = sums["self_consumed_kwh"] / np.where(generated_kwh > 0, generated_kwh, np.nan)
        bill = make_bill(sums, METER_ITEMS)
        money = {"payment": bill.payment, "bill": bill.total}
        return sums | {"self_consumption": share} | money | self._highest

    def state(self) -> State:
        return {"sums": self._sums, "highest": self._highest, "peak_kw": self._period_peak_kw}

    def restore(self, state: State) -> None:
        self._sums = state["sums"]
        self._highest = state["highest"]
        self._period_peak_kw = state["peak_kw"]
