"""Each site's program: its devices' own constraints, and those of its meter.

    load_t + Σ u_t = import_t − export_t,   import_t ≤ peak,   both within their limits

The cost is the bill of `Tariff`. Where an export earns more than an import costs, that bill is not
convex, and import and export exclude each other.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from flexmarket.aggregators.sites.program import SiteProgram, Softness
from flexmarket.aggregators.sites.tasks import SiteConstraints
from flexmarket.arrays import Floats, Ints
from flexmarket.devices.program import Program
from flexmarket.protocol.quantities import KW_PER_MW, Prices

# Any device's need is missed before a meter's limit is.
LIMIT_WEIGHT = 1e4
# A tariff's own price is the same for hours on end. As in a fleet, devices then act early, through
# a fee on power that is this share of the largest price and rises with time.
TIE_FEE = 2e-6


class Nearest(NamedTuple):
    """In place of the least bill: come nearest to these schedules, in the energy drawn so far."""

    power_kw: Floats


Aim = Prices | Nearest


class SitePrograms:
    """The programs of some sites. Their variables are numbered site after site."""

    def __init__(self, sites: SiteConstraints, aim: Aim) -> None:
        self._sites = sites
        self._program = Program()
        program = self._program
        rows = len(sites.site)
        slots = sites.window.slots
        for kind, tasks, own in sites.by_fleet():
            if len(tasks):
                with program.rows_from(own.start):
                    kind.add_constraints(program, tasks)
        row = program.column("power", "row")
        stay_slot = program.column("power", "slot")
        variable = program.column("power", "variable")
        kw = program.column("power", "kw")
        # A stay that wraps round counts its slots on past the window's end.
        slot = stay_slot % slots
        # So far there are only the devices' variables, with their own costs.
        self._own_linear = program.column("variables", "linear")
        self._own_quadratic = program.column("variables", "quadratic")
        if isinstance(aim, Nearest):
            self._add_distance(aim.power_kw, row, stay_slot, variable, kw)
        # A meter's variables belong to no row, so they count on from the last.
        with program.rows_from(rows):
            self._add_meters(aim, sites.site[row] * slots + slot, variable, kw)

        site_of = np.r_[sites.site, np.arange(len(sites))]
        site = site_of[program.column("variables", "owner")]
        self._order = np.argsort(site, kind="stable")
        self._position = np.argsort(self._order)
        self._first = np.searchsorted(site[self._order], np.arange(len(sites) + 1))
        self._site_of_constraint = site_of[program.column("constraints", "owner")]
        self._site_of_variable = site
        self._linear = program.column("variables", "linear")
        self._quadratic = program.column("variables", "quadratic")
        tariff = sites.window.tariff
        if isinstance(aim, Nearest):
            of_devices = slice(len(self._own_linear))
            self._linear[of_devices] = 0.0
            self._quadratic[of_devices] = 0.0
        elif tariff is not None and tariff.price is not None:
            fee = TIE_FEE * (np.abs(aim.price).max() or 1.0) * (1 + stay_slot / slots)
            np.add.at(self._linear, variable, fee * np.maximum(kw, 0.0))
        cell = row * slots + slot
        shape = (rows * slots, len(site))
        self._power_kw = sparse.csr_array((kw, (cell, self._position[variable])), shape)

    def __iter__(self) -> Iterator[tuple[SiteProgram, Softness]]:
        """Each site's program, cut out of the one that holds them all."""
        program = self._program
        position = self._position
        linear = self._linear[self._order]
        quadratic = self._quadratic[self._order]
        lower = program.column("variables", "lower")[self._order]
        upper = program.column("variables", "upper")[self._order]
        is_whole = program.column("variables", "is_whole")[self._order] > 0
        softness = self._softness(lower, upper)

        low = program.column("constraints", "lower")
        high = program.column("constraints", "upper")
        # Site after site, and each site's equations first.
        order = np.lexsort((low != high, self._site_of_constraint))
        edges = np.searchsorted(self._site_of_constraint[order], np.arange(len(self._first)))
        row = np.argsort(order)[program.column("terms", "constraint")]
        column = position[program.column("terms", "variable")]
        factor = program.column("terms", "factor")
        matrix = sparse.csr_matrix((factor, (row, column)), (len(order), len(linear)))

        one = position[program.column("pairs", "one")]
        other = position[program.column("pairs", "other")]
        ratio = program.column("pairs", "ratio")
        for site, (first, end) in enumerate(pairwise(self._first)):
            own = slice(first, end)
            rows = slice(edges[site], edges[site + 1])
            pairs = (first <= one) & (one < end)
            of_site = SiteProgram(
                linear=linear[own],
                quadratic=quadratic[own],
                lower=lower[own],
                upper=upper[own],
                is_whole=is_whole[own],
                matrix=matrix[rows, own],
                low=low[order[rows]],
                high=high[order[rows]],
                one=one[pairs] - first,
                other=other[pairs] - first,
                ratio=ratio[pairs],
            )
            yield of_site, Softness._make(values[own] for values in softness)

    def _softness(self, lower: Floats, upper: Floats) -> Softness:
        """Of all variables, in their new order. Most keep their bounds."""
        program = self._program
        soft = self._position[program.column("soft", "variable")]
        softness = Softness(lower.copy(), upper.copy(), np.zeros(len(lower)))
        softness.lowest[soft] = program.column("soft", "lowest")
        softness.highest[soft] = program.column("soft", "highest")
        softness.weight[soft] = program.column("soft", "weight")
        return softness

    def power_kw(self, values: Floats) -> Floats:
        """The rows' schedules, from the values of all sites' variables."""
        return np.asarray(self._power_kw @ values).reshape(-1, self._sites.window.slots)

    def own_costs(self, values: Floats) -> Floats:
        """Each site's costs of wear and discomfort, in money."""
        linear = self._own_linear
        quadratic = self._own_quadratic
        own = values[self._position[: len(linear)]]
        site = self._site_of_variable[: len(own)]
        costs = np.bincount(site, (linear + quadratic * own) * own, len(self._sites))
        return costs * self._sites.window.slot_hours / KW_PER_MW

    def _add_meters(self, aim: Aim, cell: Ints, variable: Ints, kw: Floats) -> None:
        """`cell` numbers the site and slot of each of the devices' terms of power."""
        program = self._program
        sites = self._sites
        window = self._sites.window
        site, slot = np.divmod(np.arange(sites.given_kw.size), window.slots)
        given_kw = sites.given_kw.ravel()
        balance = program.constraints(site, -given_kw, -given_kw)
        program.terms(balance[cell], variable, kw)

        bounds = [program.column("variables", name)[variable] for name in ("lower", "upper")]
        ends_kw = kw * np.array(bounds)
        most_kw = given_kw + np.bincount(cell, ends_kw.max(axis=0), len(site))
        least_kw = given_kw + np.bincount(cell, ends_kw.min(axis=0), len(site))
        prices = aim if isinstance(aim, Prices) else Prices.for_energy(np.zeros(window.slots))
        discount = prices.export_discount
        if discount is None:
            discount = np.zeros(window.slots)

        def add_flow(sign: float, reach_kw: Floats, limit_kw: Floats, price: Floats) -> Ints:
            """Returns each cell's variable, or −1 where nothing can flow this way."""
            at = np.flatnonzero(reach_kw > 0)
            upper_kw = np.minimum(reach_kw[at], limit_kw[slot[at]])
            flow = program.variables(site[at], 0.0, upper_kw, price[slot[at]])
            program.give_way(flow, 0.0, reach_kw[at], LIMIT_WEIGHT * window.slot_hours)
            program.terms(balance[at], flow, -sign)
            by_cell = np.full(len(site), -1)
            by_cell[at] = flow
            return by_cell

        imports = add_flow(1.0, most_kw, sites.import_limit_kw, prices.price)
        exports = add_flow(-1.0, -least_kw, sites.export_limit_kw, discount - prices.price)
        at = np.flatnonzero((imports >= 0) & (exports >= 0) & (discount[slot] < 0))
        program.exclude(imports[at], exports[at])
        if isinstance(aim, Prices):
            at = np.flatnonzero(imports >= 0)
            self._add_peaks(site[at], slot[at], imports[at])

    def _add_peaks(self, site: Ints, slot: Ints, imports: Ints) -> None:
        """Each period has a variable for how far its peak lies above the one that is set."""
        program = self._program
        sites = self._sites
        tariff = self._sites.window.tariff
        if tariff is None or tariff.period is None:
            return
        period = (tariff.period - tariff.period[0]).astype(np.int64)
        periods = period[-1] + 1
        cost = tariff.peak_charge * KW_PER_MW / sites.window.slot_hours
        rise = program.variables(np.repeat(np.arange(len(sites)), periods), 0.0, np.inf, cost)
        set_kw = np.where(period[slot] == 0, sites.peak_kw[site], 0.0)
        below = program.constraints(site, -np.inf, set_kw)
        program.terms(below, imports, 1.0)
        program.terms(below, rise[site * periods + period[slot]], -1.0)

    def _add_distance(
        self, wanted_kw: Floats, row: Ints, stay_slot: Ints, variable: Ints, kw: Floats
    ) -> None:
        """y_t = y_(t−1) + u_t − wanted_t, at the cost y_t². So what is put off is soon made up."""
        program = self._program
        slots = wanted_kw.shape[1]
        width = stay_slot.max(initial=0) + 1
        cells, at = np.unique(row * width + stay_slot, return_inverse=True)
        row, stay_slot = np.divmod(cells, width)
        constant = -wanted_kw[row, stay_slot % slots]
        ahead = program.variables(row, -np.inf, np.inf, quadratic=1.0)
        balance = program.constraints(row, constant, constant)
        program.terms(balance, ahead, 1.0)
        program.terms(balance[at], variable, -kw)
        later = np.flatnonzero(row[1:] == row[:-1]) + 1
        program.terms(balance[later], ahead[later] - 1, -1.0)
