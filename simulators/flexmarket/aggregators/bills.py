"""The only code that turns schedules and prices into devices' bills.

    payment = Σ Δt·(p_t·u_t − ρ_t·r_t),   bill = payment + the device's own cost

p is the price per MWh, ρ the reserve price per MW and hour, u the power, and r the reserve. For
a device with a meter of its own, p is its tariff's price for imports or for exports, and r is 0.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numba import njit

from flexmarket.aggregators.chunks import map_chunks
from flexmarket.arrays import Floats, Ints
from flexmarket.devices.tasks import Course, Observations, Tasks, Window
from flexmarket.protocol.quantities import KW_PER_MW, Prices, Totals

AMOUNTS = ("energy_mwh", "energy_cost", "reserve_income", "discomfort_cost")
_ADDED_UP = ("energy_mwh", "energy_cost", "reserve_income", "max_finish_h")
_ONE_EACH, _NO_RESERVE = np.ones(0), np.zeros((0, 0))


@dataclass(frozen=True)
class Invoice:
    """What some rows draw and pay in a window."""

    totals: Totals
    by_row: dict[str, Floats]
    """The `AMOUNTS`; `max_finish_h`, the end of the last slot of drawing; and the kind's own."""
    by_slot: Mapping[str, Floats] = field(default_factory=dict)
    end_state: Mapping[str, Floats] = field(default_factory=dict)

    @property
    def bills(self) -> Floats:
        rows = self.by_row
        return rows["energy_cost"] - rows["reserve_income"] + rows["discomfort_cost"]

    def with_fixed_power(self, tasks: Tasks, prices: Prices) -> Invoice:
        """Add what the rows draw whatever the prices are. It changes `by_row` in place."""
        (row, slot, power_kw), window = tasks.fixed, tasks.window
        energy_mwh = power_kw * window.slot_hours / KW_PER_MW
        np.add.at(self.by_row["energy_mwh"], row, energy_mwh)
        np.add.at(self.by_row["energy_cost"], row, energy_mwh * window.retail(prices).price[slot])
        np.maximum.at(
            self.by_row["max_finish_h"], row, (window.start + slot + 1) * window.slot_hours
        )
        return replace(self, totals=self.totals + fixed_totals(tasks))


def fixed_totals(tasks: Tasks) -> Totals:
    """The sum of the rows' fixed power."""
    power_mw = np.bincount(tasks.fixed.slot, tasks.fixed.power_kw, tasks.window.slots) / KW_PER_MW
    return _totals(tasks.window, power_mw, 0 * power_mw, 0 * power_mw, 0.0)


def invoice(
    tasks: Tasks,
    course_of: Callable[[Tasks, slice], Course],
    prices: Prices,
    offers_reserve: bool = True,
    weights: Floats = _ONE_EACH,
    observe: Callable[[Tasks, Course], Observations] | None = None,
) -> Invoice:
    """Price the courses of all rows, without their fixed power. `weights` count in the totals.

    With `observe`, the slots are being carried out, so the kind's figures and state are kept too.
    """
    window, count, prices = tasks.window, len(tasks), tasks.window.retail(prices)
    offers_reserve = offers_reserve and window.contract.offers_reserve
    by_row = {name: np.empty(count) for name in (*_ADDED_UP, "discomfort_cost")}
    end_state: dict[str, Floats] = {}

    def work(chunk: Tasks, rows: slice) -> tuple[Floats, float, int, Mapping[str, Floats]]:
        course = course_of(chunk, rows)
        reserve_kw = course.reserve_kw if offers_reserve else None
        sums_kw = _add_up(
            np.ascontiguousarray(course.power_kw, float),
            _NO_RESERVE if reserve_kw is None else reserve_kw,
            (prices.price, prices.reserve_price),
            weights[rows],
            (window.start, window.slot_hours),
            tuple(by_row[name][rows] for name in _ADDED_UP),
        )
        if window.contract.tariff is not None and course.power_kw.min(initial=0.0) < 0:
            export_kw = np.maximum(-course.power_kw, 0.0)
            sums_kw[2] = (
                np.einsum("r,rs", weights[rows], export_kw)
                if len(weights)
                else export_kw.sum(axis=0)
            )
            if prices.export_discount is not None:
                lost = np.einsum("rs,s", export_kw, prices.export_discount)
                by_row["energy_cost"][rows] += lost * window.slot_hours / KW_PER_MW
        cost = by_row["discomfort_cost"][rows]
        cost[:] = 0.0 if course.cost is None else course.cost
        total_cost = float((weights[rows] * cost).sum() if len(weights) else cost.sum())
        if observe is None:
            return sums_kw, total_cost, len(chunk), {}
        seen = observe(chunk, course)
        last = {name: each[:, -1] for name, each in course.state.items()}
        for whole, part in ((by_row, seen.by_row), (end_state, last)):
            for name, values in part.items():
                if name not in whole:
                    whole.setdefault(name, np.empty(count, values.dtype))
                whole[name][rows] = values
        return sums_kw, total_cost, len(chunk), seen.by_slot

    parts = map_chunks(work, tasks)
    if observe is not None and not parts:
        # A kind's figures keep their columns in slots in which none of its devices is there.
        parts = [work(tasks, slice(0, 0))]
    sums_kw, cost = parts[0][:2] if parts else (np.zeros((3, window.slots)), 0.0)
    for part in parts[1:]:
        sums_kw, cost = sums_kw + part[0], cost + part[1]
    sums_mw = sums_kw / KW_PER_MW
    totals = _totals(window, sums_mw[0], sums_mw[1], sums_mw[2], cost)
    return Invoice(totals, by_row, joined_figures([x[2:] for x in parts]), end_state)


class Bills:
    """Each device's running totals over a run, by column."""

    def __init__(self, devices: int) -> None:
        self._devices = devices
        self.columns: dict[str, Floats] = {}

    def add(self, device: Ints, by_row: Mapping[str, Floats]) -> None:
        """A column called `max_…` keeps its largest value. Other values are added up."""
        for name, values in by_row.items():
            if name in self.columns:
                _book(self.columns[name], device, values, name.startswith("max_"))
            elif len(device) == self._devices and _counts_up(device):
                # Millions of rows are then not held twice.
                self.columns[name] = values
            else:
                self.columns[name] = np.zeros(self._devices)
                _book(self.columns[name], device, values, name.startswith("max_"))

    def keep_largest(self, name: str, device: Ints, values: Floats) -> float:
        """Sum each device's rows, and keep its largest sum so far. Returns the largest new sum."""
        sums = self.per_device(device, values)
        np.maximum(kept := self.columns.setdefault(name, sums), sums, out=kept)
        return float(sums.max())

    def per_device(self, device: Ints, values: Floats) -> Floats:
        """The sum over each device's rows."""
        _book(sums := np.zeros(self._devices), device, values, False)
        return sums

    def table(self, has_deadline: bool) -> dict[str, Floats]:
        """The columns of the table `devices`."""
        first = [name for name in (*AMOUNTS, "regret") if name in self.columns]
        columns = {name: self.columns[name] for name in first} | self.columns
        finish_h = columns.pop("max_finish_h")
        payment = columns["energy_cost"] - columns["reserve_income"]
        bill = payment + columns["discomfort_cost"]
        finish_h = np.where((finish_h > 0) & has_deadline, finish_h, np.nan)
        return columns | {"payment": payment, "bill": bill, "finish_h": finish_h}


def _totals(
    window: Window, power_mw: Floats, reserve_mw: Floats, export_mw: Floats, own_cost: float
) -> Totals:
    if (tariff := window.tariff) is None:
        return Totals(power_mw, reserve_mw, own_cost)
    metering = tariff.metering(power_mw + export_mw, export_mw, window.slot_hours)
    return Totals(power_mw, reserve_mw, own_cost, metering=metering)


def joined_figures(parts: Sequence[tuple[int, Mapping[str, Floats]]]) -> dict[str, Floats]:
    """Several parts' figures, each with its number of rows, combined as `Observations` says."""
    joined = {}
    # A part may lack a figure, as EVs without a known battery lack their stored energy.
    for name in dict.fromkeys(name for _, figures in parts for name in figures):
        counts = [count for count, figures in parts if name in figures]
        values = np.array([figures[name] for _, figures in parts if name in figures])
        if name.startswith(("min_", "max_")):
            joined[name] = values.min(axis=0) if name.startswith("min_") else values.max(axis=0)
        elif name.endswith(("_mw", "_mwh")):
            joined[name] = values.sum(axis=0)
        else:
            joined[name] = np.average(values, axis=0, weights=counts)
    return joined


@njit(cache=True, nogil=True)
def _book(totals: Floats, device: Ints, values: Floats, is_largest: bool) -> None:
    """Rows that only stand for a forecast belong to no device."""
    for row, own in enumerate(device):
        if own >= 0 and is_largest:
            totals[own] = np.maximum(totals[own], values[row])
        elif own >= 0:
            totals[own] += values[row]


@njit(cache=True, nogil=True)
def _counts_up(numbers: Ints) -> bool:
    misplaced = 0
    for index in range(len(numbers)):
        misplaced += numbers[index] != index
    return misplaced == 0


@njit(cache=True, nogil=True)
def regrets_of(bills: Floats, least_bills: Floats) -> Floats:
    """How far each row's bill is above its least."""
    regrets = np.empty(len(bills))
    for row, bill in enumerate(bills):
        regret = bill - least_bills[row]
        # Sums in another order must not pass for regret.
        regrets[row] = regret if regret > 1e-12 * (abs(bill) + abs(least_bills[row])) else 0.0
    return regrets


@njit(cache=True, nogil=True, fastmath={"reassoc"})
def _add_up(
    power_kw: Floats,
    reserve_kw: Floats,
    prices: tuple[Floats, Floats],
    weights: Floats,
    timing: tuple[int, float],
    by_row: tuple[Floats, ...],
) -> Floats:
    """Writes each row's `_ADDED_UP`. Returns each slot's power, reserve, and 0 for exports."""
    (rows, slots), (price, reserve_price), (start, hours) = power_kw.shape, prices, timing
    energy_mwh, energy_cost, reserve_income, finish_h = by_row
    by_slot, slot_mwh = np.zeros((3, slots)), hours / KW_PER_MW
    for row in range(rows):
        weight, drawn, cost, income = weights[row] if len(weights) else 1.0, 0.0, 0.0, 0.0
        for slot in range(slots):
            by_slot[0, slot] += weight * power_kw[row, slot]
            drawn += power_kw[row, slot]
            cost += price[slot] * power_kw[row, slot]
        for slot in range(reserve_kw.shape[1]):
            by_slot[1, slot] += weight * reserve_kw[row, slot]
            income += reserve_price[slot] * reserve_kw[row, slot]
        # Dust from the solver's weights does not count as drawing.
        end, dust_kw = slots, 1e-7 * abs(drawn) + 1e-6
        while end > 0 and power_kw[row, end - 1] <= dust_kw:
            end -= 1
        energy_mwh[row], energy_cost[row] = slot_mwh * drawn, slot_mwh * cost
        reserve_income[row], finish_h[row] = slot_mwh * income, (start + end) * hours * (end > 0)
    return by_slot
