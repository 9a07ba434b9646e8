"""The only code that turns devices' schedules and prices into the lines of their bills.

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
from flexmarket.devices.tasks import Constraints, Observations, Trajectory, Window
from flexmarket.protocol.quantities import KW_PER_MW, Prices, Totals, on_axis
from flexmarket.protocol.traded import ENERGY, OWN_COST, RESERVES, ROW, TRADED, make_bill

AMOUNTS = ("energy_mwh", *(each.account for each in TRADED), OWN_COST)
_LINES = (*AMOUNTS, "max_finish_h")
_ONE_EACH = np.ones(0)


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
        return make_bill(self.by_row).total

    def with_fixed_power(self, tasks: Constraints, prices: Prices) -> Invoice:
        """Add what the rows draw whatever the prices are. It changes `by_row` in place."""
        row, slot, power_kw = tasks.fixed
        window = tasks.window
        energy_mwh = power_kw * window.slot_hours / KW_PER_MW
        np.add.at(self.by_row["energy_mwh"], row, energy_mwh)
        price = window.retail(prices).price[slot]
        np.add.at(self.by_row[ENERGY.account], row, energy_mwh * price)
        finish_h = (window.start + slot + 1) * window.slot_hours
        np.maximum.at(self.by_row["max_finish_h"], row, finish_h)
        return replace(self, totals=self.totals + fixed_totals(tasks))


def fixed_totals(tasks: Constraints) -> Totals:
    """The sum of the rows' fixed power."""
    power_mw = np.bincount(tasks.fixed.slot, tasks.fixed.power_kw, tasks.window.slots) / KW_PER_MW
    return _totals(tasks.window, on_axis({ENERGY: power_mw}), np.zeros_like(power_mw), 0.0)


def invoice(
    tasks: Constraints,
    course_of: Callable[[Constraints, slice], Trajectory],
    prices: Prices,
    offers_reserve: bool = True,
    weights: Floats = _ONE_EACH,
    observe: Callable[[Constraints, Trajectory], Observations] | None = None,
) -> Invoice:
    """Price the courses of all rows, without their fixed power. `weights` count in the totals.

    With `observe`, the slots are being carried out, so the kind's figures and state are kept too.
    """
    window = tasks.window
    prices = window.retail(prices)
    offers_reserve = offers_reserve and window.contract.offers_reserve
    by_row = {name: np.empty(len(tasks)) for name in _LINES}
    end_state: dict[str, Floats] = {}

    def work(chunk: Constraints, rows: slice) -> _Sums:
        course = course_of(chunk, rows)
        lines = {name: by_row[name][rows] for name in _LINES}
        sums = _price(course, window, prices, offers_reserve, weights[rows], lines)
        if observe is not None:
            seen = observe(chunk, course)
            sums.figures = seen.by_slot
            _put(by_row, len(tasks), rows, seen.by_row)
            _put(end_state, len(tasks), rows, course.end_state)
        return sums

    parts = map_chunks(work, tasks)
    if observe is not None and not parts:
        # A kind's figures keep their columns in slots in which none of its devices is there.
        parts = [work(tasks, slice(0, 0))]
    traded_kw = np.zeros((len(TRADED), window.slots))
    export_kw = np.zeros(window.slots)
    own_cost = 0.0
    for part in parts:
        traded_kw += part.traded_kw
        export_kw += part.export_kw
        own_cost += part.own_cost
    totals = _totals(window, traded_kw / KW_PER_MW, export_kw / KW_PER_MW, own_cost)
    by_slot = joined_figures([(part.rows, part.figures) for part in parts])
    return Invoice(totals, by_row, by_slot, end_state)


@dataclass
class _Sums:
    """The weighted sums over a chunk of rows."""

    rows: int
    traded_kw: Floats
    export_kw: Floats | float
    """Counted only behind a meter."""
    own_cost: float
    figures: Mapping[str, Floats] = field(default_factory=dict)


def _price(
    course: Trajectory,
    window: Window,
    prices: Prices,
    offers_reserve: bool,
    weights: Floats,
    lines: Mapping[str, Floats],
) -> _Sums:
    """Write each row's amounts into `lines`, and return the rows' sums.

    The `weights` count only in the sums. If they are empty, each row counts once.
    """
    traded_kw = np.zeros((len(TRADED), window.slots))
    _add_up_energy(
        np.ascontiguousarray(course.power_kw, float),
        prices.price,
        weights,
        window.start,
        window.slot_hours,
        traded_kw[ROW[ENERGY]],
        lines["energy_mwh"],
        lines[ENERGY.account],
        lines["max_finish_h"],
    )
    for reserve in RESERVES:
        offered_kw = course.offered_kw(reserve)
        income = lines[reserve.account]
        if offers_reserve and offered_kw is not None:
            row = ROW[reserve]
            price = prices.traded[row]
            _add_up_reserve(offered_kw, price, weights, window.slot_hours, traded_kw[row], income)
        else:
            income[:] = 0.0

    export_kw: Floats | float = 0.0
    if window.contract.tariff is not None and course.power_kw.min(initial=0.0) < 0:
        each_kw = np.maximum(-course.power_kw, 0.0)
        export_kw = np.einsum("r,rs", weights, each_kw) if len(weights) else each_kw.sum(axis=0)
        if prices.export_discount is not None:
            # Exports were credited at the full price above, so the discount is charged back.
            lost = np.einsum("rs,s", each_kw, prices.export_discount)
            lines[ENERGY.account][:] += lost * window.slot_hours / KW_PER_MW

    own_costs = lines[OWN_COST]
    own_costs[:] = 0.0 if course.cost is None else course.cost
    own_cost = (weights * own_costs).sum() if len(weights) else own_costs.sum()
    return _Sums(len(own_costs), traded_kw, export_kw, float(own_cost))


def _put(whole: dict[str, Floats], count: int, rows: slice, part: Mapping[str, Floats]) -> None:
    """Write some rows of columns that have `count` rows."""
    for name, values in part.items():
        if name not in whole:
            # Another thread may have added the column since.
            whole.setdefault(name, np.empty(count, values.dtype))
        whole[name][rows] = values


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
        kept = self.columns.setdefault(name, sums)
        np.maximum(kept, sums, out=kept)
        return float(sums.max())

    def per_device(self, device: Ints, values: Floats) -> Floats:
        """The sum over each device's rows."""
        sums = np.zeros(self._devices)
        _book(sums, device, values, False)
        return sums

    def table(self, has_deadline: bool) -> dict[str, Floats]:
        """The columns of the table `devices`."""
        first = [name for name in (*AMOUNTS, "regret") if name in self.columns]
        columns = {name: self.columns[name] for name in first} | self.columns
        finish_h = columns.pop("max_finish_h")
        bill = make_bill(columns)
        finish_h = np.where((finish_h > 0) & has_deadline, finish_h, np.nan)
        return columns | {"payment": bill.payment, "bill": bill.total, "finish_h": finish_h}


def _totals(window: Window, traded_mw: Floats, export_mw: Floats, own_cost: float) -> Totals:
    tariff = window.tariff
    metering = None
    if tariff is not None:
        import_mw = traded_mw[ROW[ENERGY]] + export_mw
        metering = tariff.metering(import_mw, export_mw, window.slot_hours)
    return Totals(traded_mw=traded_mw, own_cost=own_cost, metering=metering)


def joined_figures(parts: Sequence[tuple[int, Mapping[str, Floats]]]) -> dict[str, Floats]:
    """Several parts' figures, each with its number of rows, combined as `Observations` says."""
    joined = {}
    # A part may lack a figure, as EVs without a known battery lack their stored energy.
    for name in dict.fromkeys(name for _, figures in parts for name in figures):
        counts = [count for count, figures in parts if name in figures]
        values = np.array([figures[name] for _, figures in parts if name in figures])
        if name.startswith("min_"):
            joined[name] = values.min(axis=0)
        elif name.startswith("max_"):
            joined[name] = values.max(axis=0)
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
def _add_up_energy(
    power_kw: Floats,
    price: Floats,
    weights: Floats,
    first_slot: int,
    slot_hours: float,
    sum_kw: Floats,
    energy_mwh: Floats,
    energy_cost: Floats,
    finish_h: Floats,
) -> None:
    """Add the rows' power to `sum_kw`, and write each row's value into the last three."""
    rows, slots = power_kw.shape
    slot_mwh = slot_hours / KW_PER_MW
    for row in range(rows):
        weight = weights[row] if len(weights) else 1.0
        drawn = 0.0
        cost = 0.0
        for slot in range(slots):
            sum_kw[slot] += weight * power_kw[row, slot]
            drawn += power_kw[row, slot]
            cost += price[slot] * power_kw[row, slot]
        # Dust from the solver's weights does not count as drawing.
        dust_kw = 1e-7 * abs(drawn) + 1e-6
        end = slots
        while end > 0 and power_kw[row, end - 1] <= dust_kw:
            end -= 1
        energy_mwh[row] = slot_mwh * drawn
        energy_cost[row] = slot_mwh * cost
        finish_h[row] = (first_slot + end) * slot_hours * (end > 0)


@njit(cache=True, nogil=True, fastmath={"reassoc"})
def _add_up_reserve(
    reserve_kw: Floats,
    price: Floats,
    weights: Floats,
    slot_hours: float,
    sum_kw: Floats,
    income: Floats,
) -> None:
    """Add the rows' reserve to `sum_kw`, and write what each row earns into `income`."""
    rows, slots = reserve_kw.shape
    slot_mwh = slot_hours / KW_PER_MW
    for row in range(rows):
        weight = weights[row] if len(weights) else 1.0
        earned = 0.0
        for slot in range(slots):
            sum_kw[slot] += weight * reserve_kw[row, slot]
            earned += price[slot] * reserve_kw[row, slot]
        income[row] = slot_mwh * earned
