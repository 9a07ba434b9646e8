"""Planning some sites in one window.

Choices that cannot be mixed, such as an appliance's start, are relaxed in the first rounds. Each
site then takes those of one whole answer, and the rounds go on with them fixed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flexmarket.aggregators.planners.planner import Planner, Schedules
from flexmarket.aggregators.sites.batches import BatchSolver, Namer, Plans
from flexmarket.aggregators.sites.meters import SiteInvoice, site_invoice
from flexmarket.aggregators.sites.tasks import SiteConstraints
from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.protocol.quantities import TIME_GREEDY, Baseline, Policy, Prices, Totals
from flexmarket.protocol.signals import FixDevices

# Plans are kept for the final mix up to this size. Older ones are worked out again if need be.
MOST_KEPT_CELLS = 2**25
# Multiples of this spread evenly between 0 and 1.
_GOLDEN_RATIO = 0.6180339887498949


class _Mode(Enum):
    """How a site's program treats the choices that cannot be mixed."""

    EXACT = "it makes them"
    RELAXED = "they need not be whole"
    FIXED = "it keeps those that were fixed"


class _Unplanned(NamedTuple):
    """What the rows that do not respond do."""

    power_kw: Floats
    """Of every row, with 0 for those that respond."""
    own_cost: Floats
    """By site."""


class SitePlanner(Planner):
    """Rows that do not respond run as under "time-greedy", and are load to the others."""

    def __init__(
        self, sites: SiteConstraints, load_kw: Floats, responds: Mask, name: Namer
    ) -> None:
        self.sites = sites
        self._load_kw = load_kw
        self._responds = responds
        self._name = name
        self._all = np.arange(len(sites))
        self._solver_of_all_rows = BatchSolver(sites, name)
        self._baselines: dict[str, Floats] = {}
        self._plans: dict[tuple[bytes, _Mode], Plans] = {}
        """The one that was used last comes last."""
        self._choices: dict[int, Floats] | None = None

    @property
    def short(self) -> Ints:
        """The numbers of the sites at which a limit leaves needs unmet."""
        return np.union1d(self._solver_of_all_rows.short, self._solver.short)

    def quote(self, rule: Policy, may_estimate: bool = False) -> Totals:
        mode = self._mode() if may_estimate else _Mode.EXACT
        # Sites that ignore the market's price have one best plan. It replaces the slower baseline.
        is_settled = may_estimate and not self.sites.window.contract.follows_market
        if isinstance(rule, Baseline) and mode is not _Mode.FIXED and not is_settled:
            found = self.invoice(self._baseline_kw(rule.baseline), self._no_price)
        else:
            plans = self._solve(rule, mode, self._all)
            own_cost = plans.own_cost + self._unplanned.own_cost
            found = site_invoice(self.sites, self._with_rest(plans), own_cost, self._no_price)
        return replace(self.totals(found), is_provisional=mode is _Mode.RELAXED)

    def fix_devices(self, signal: FixDevices) -> bool:
        """Fix the choices that cannot be mixed."""
        if self._mode() is not _Mode.RELAXED:
            return False
        self._choices = {}
        for rule, sites in self._shared_out(signal.rules, signal.weights):
            prices = rule if isinstance(rule, Prices) else signal.prices
            plans = self._solve(prices, _Mode.EXACT, sites)
            self._choices |= {site: plans.choices[site] for site in sites if site in plans.choices}
        return True

    def schedules(self, rules: Sequence[Policy], weights: Floats) -> Schedules:
        mode = self._mode()
        if mode is _Mode.RELAXED or (len(rules) == 1 and mode is _Mode.EXACT):
            return self.whole_answers(rules, weights).__getitem__
        power_kw = np.zeros((len(self.sites.site), self.sites.window.slots))
        answers = [self._power_kw(rule, mode, self._all) for rule in rules]
        for kind, tasks, rows in self.sites.by_fleet():
            if len(tasks):
                power_kw[rows] = kind.mix(tasks, (answer[rows] for answer in answers), weights)
        # With losses a mix draws less than its parts, and so could export too much.
        power_kw[self._responds] = self._solver.within_limits(power_kw[self._responds])
        return power_kw.__getitem__

    def least_bills(self, prices: Prices) -> Floats:
        """Of each site, with its devices as they are."""
        plans = self._solve(prices, _Mode.EXACT, self._all)
        return self.invoice(self._with_rest(plans), prices.price).bills - plans.excess

    def least_bills_if_all_responded(self, prices: Prices) -> Floats:
        """The same if every device responded. It is infinite at the sites where all of them do."""
        if self._responds.all():
            return np.full(len(self.sites), np.inf)
        sites = np.unique(self.sites.site[~self._responds])
        plans = Plans.none_yet(self.sites)
        self._solver_of_all_rows.solve(plans, sites, self._retail(prices))
        least = self.invoice(plans.power_kw, prices.price).bills - plans.excess
        return np.where(plans.is_done, least, np.inf)

    def whole_answers(self, rules: Sequence[Policy], weights: Floats) -> Floats:
        """Each site follows just one of the rules, and the weights share them out."""
        power_kw = np.zeros((len(self.sites.site), self.sites.window.slots))
        for rule, sites in self._shared_out(rules, weights):
            rows = np.isin(self.sites.site, sites)
            power_kw[rows] = self._power_kw(rule, _Mode.EXACT, sites)[rows]
        return power_kw

    def invoice(self, power_kw: Floats, market_price: Floats) -> SiteInvoice:
        """The bills for schedules, as the devices' physics carries them out."""
        course = self.sites.simulate(power_kw)
        assert course.cost is not None
        own_cost = self.sites.by_site(course.cost)
        return site_invoice(self.sites, course.power_kw, own_cost, market_price)

    def totals(self, found: SiteInvoice) -> Totals:
        return found.totals(self.sites, self._load_kw)

    @property
    def _no_price(self) -> Floats:
        return np.zeros(self.sites.window.slots)

    @cached_property
    def _unplanned(self) -> _Unplanned:
        if self._responds.all():
            return _Unplanned(np.zeros((len(self._responds), 1)), np.zeros(len(self.sites)))
        course = self.sites.simulate(self._baseline_kw(TIME_GREEDY.baseline))
        assert course.cost is not None
        power_kw = np.where(self._responds[:, None], 0.0, course.power_kw)
        own_cost = np.where(self._responds, 0.0, course.cost)
        return _Unplanned(power_kw, self.sites.by_site(own_cost))

    @cached_property
    def _solver(self) -> BatchSolver:
        """Of the rows that respond."""
        if self._responds.all():
            return self._solver_of_all_rows
        sites, _ = self.sites.take(self._all, self._responds)
        given_kw = self.sites.net_kw(self._unplanned.power_kw)
        return BatchSolver(replace(sites, given_kw=given_kw), self._name)

    @cached_property
    def _has_choices(self) -> bool:
        dear = np.full(self.sites.window.slots, np.inf)
        fleets = self._solver.sites.fleets
        return not all(kind.mixes_freely(tasks, dear) for kind, tasks in fleets if len(tasks))

    def _mode(self) -> _Mode:
        """Of the rounds, at this step."""
        if self._choices is not None:
            return _Mode.FIXED
        return _Mode.RELAXED if self._has_choices else _Mode.EXACT

    def _retail(self, rule: Policy) -> Prices:
        """A baseline would ignore the choices that were made, so even prices stand in for it."""
        tariff = self.sites.window.tariff
        assert tariff is not None
        if isinstance(rule, Prices):
            return tariff.retail(rule.price)
        return tariff.retail(np.ones(self.sites.window.slots))

    def _solve(self, rule: Policy, mode: _Mode, sites: Ints) -> Plans:
        prices = self._retail(rule)
        key = prices.price.tobytes(), mode
        plans = self._plans.pop(key) if key in self._plans else Plans.none_yet(self._solver.sites)
        self._plans[key] = plans
        most_kept = max(MOST_KEPT_CELLS // max(plans.power_kw.size, 1), 2)
        if len(self._plans) > most_kept:
            oldest = next(iter(self._plans))
            del self._plans[oldest]
        choices = self._choices if mode is _Mode.FIXED else None
        return self._solver.solve(
            plans, sites, prices, relax=mode is _Mode.RELAXED, choices=choices or {}
        )

    def _with_rest(self, plans: Plans) -> Floats:
        """The power of every row, also of those that do not respond."""
        if self._responds.all():
            return plans.power_kw
        power_kw = self._unplanned.power_kw.copy()
        power_kw[self._responds] = plans.power_kw
        return power_kw

    def _power_kw(self, rule: Policy, mode: _Mode, sites: Ints) -> Floats:
        if isinstance(rule, Baseline) and mode is not _Mode.FIXED:
            return self._baseline_kw(rule.baseline)
        return self._with_rest(self._solve(rule, mode, sites))

    def _baseline_kw(self, name: str) -> Floats:
        """Where a limit binds, the devices are held back, and catch up as soon as they can."""
        if name not in self._baselines:
            wanted_kw = self.sites.baseline_kw(name)
            if name == TIME_GREEDY.baseline or self._responds.all():
                power_kw = self._solver_of_all_rows.within_limits(wanted_kw)
            else:
                power_kw = self._unplanned.power_kw.copy()
                power_kw[self._responds] = self._solver.within_limits(wanted_kw[self._responds])
            self._baselines[name] = power_kw
        return self._baselines[name]

    def _shared_out(self, rules: Sequence[Policy], weights: Floats) -> list[tuple[Policy, Ints]]:
        """Each rule with its share of the sites. A site's lot depends on its number alone."""
        draw = (self.sites.numbers + 1) * _GOLDEN_RATIO % 1
        chosen = np.searchsorted(np.cumsum(weights)[:-1], draw)
        return [(rules[index], np.flatnonzero(chosen == index)) for index in np.unique(chosen)]
