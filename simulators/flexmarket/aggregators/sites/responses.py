"""How some sites respond to prices in one window.

Choices that cannot be mixed, such as an appliance's start, are relaxed in the first rounds. Each
site then takes those of one whole answer, and the rounds go on with them fixed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from flexmarket.aggregators.sites.meters import SiteInvoice, site_invoice
from flexmarket.aggregators.sites.planner import Namer, Plans, SitePlanner
from flexmarket.aggregators.sites.tasks import SiteTasks
from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.protocol.quantities import TIME_GREEDY, Baseline, Prices, Rule, Totals

# Plans are kept for the final mix up to this size. Older ones are worked out again if need be.
MOST_KEPT_CELLS = 2**25
# Multiples of this spread evenly between 0 and 1.
_GOLDEN_RATIO = 0.6180339887498949


class SiteResponses:
    """Rows that do not respond run as under "time-greedy", and are load to the others."""

    def __init__(self, sites: SiteTasks, load_kw: Floats, responds: Mask, name: Namer) -> None:
        self.sites, self._load_kw, self._responds, self._name = sites, load_kw, responds, name
        self._whole, self._all = SitePlanner(sites, name), np.arange(len(sites))
        self._baselines: dict[str, Floats] = {}
        self._plans: dict[tuple[bytes, str], Plans] = {}
        self._choices: dict[int, Floats] | None = None

    @property
    def short(self) -> Ints:
        """The numbers of the sites at which a limit leaves needs unmet."""
        return np.union1d(self._whole.short, self._planner.short)

    def quote(self, rule: Rule, may_estimate: bool) -> Totals:
        """The sum over all sites."""
        mode = self._mode() if may_estimate else "exact"
        # Sites that ignore the market's price have one best plan. It replaces the slower baseline.
        is_settled = may_estimate and not self.sites.window.contract.follows_market
        if isinstance(rule, Baseline) and mode != "fixed" and not is_settled:
            found = self.invoice(self._baseline_kw(rule.baseline), self._no_price)
        else:
            plans = self._solve(rule, mode, self._all)
            own_cost = plans.own_cost + self._unplanned[1]
            found = site_invoice(self.sites, self._with_rest(plans), own_cost, self._no_price)
        return replace(self.totals(found), is_provisional=mode == "relaxed")

    def commit(self, rules: Sequence[Rule], weights: Floats, prices: Prices) -> bool:
        """Fix the choices that cannot be mixed. Says if there were any."""
        if self._mode() != "relaxed":
            return False
        self._choices = {}
        for rule, sites in self._shared_out(rules, weights):
            plans = self._solve(rule if isinstance(rule, Prices) else prices, "exact", sites)
            self._choices |= {site: plans.choices[site] for site in sites if site in plans.choices}
        return True

    def schedules(self, rules: Sequence[Rule], weights: Floats) -> Floats:
        """Every row's power under a mix of rules."""
        if (mode := self._mode()) == "relaxed" or (len(rules) == 1 and mode == "exact"):
            return self.whole_answers(rules, weights)
        power_kw = np.zeros((len(self.sites.site), self.sites.window.slots))
        each = [self._power_kw(rule, mode, self._all) for rule in rules]
        for kind, tasks, rows in self.sites.by_fleet():
            if len(tasks):
                power_kw[rows] = kind.mix(tasks, (one[rows] for one in each), weights)
        # With losses a mix draws less than its parts, and so could export too much.
        power_kw[self._responds] = self._planner.within_limits(power_kw[self._responds])
        return power_kw

    def whole_answers(self, rules: Sequence[Rule], weights: Floats) -> Floats:
        """Each site follows just one of the rules, and the weights share them out."""
        power_kw = np.zeros((len(self.sites.site), self.sites.window.slots))
        for rule, sites in self._shared_out(rules, weights):
            rows = np.isin(self.sites.site, sites)
            power_kw[rows] = self._power_kw(rule, "exact", sites)[rows]
        return power_kw

    def invoice(self, power_kw: Floats, market_price: Floats) -> SiteInvoice:
        """The bills for schedules, as the devices' physics carries them out."""
        course = self.sites.simulate(power_kw)
        assert course.cost is not None
        own_cost = self.sites.by_site(course.cost)
        return site_invoice(self.sites, course.power_kw, own_cost, market_price)

    def totals(self, found: SiteInvoice) -> Totals:
        return found.totals(self.sites, self._load_kw)

    def least_bills(self, prices: Prices) -> tuple[Floats, Floats]:
        """What no plan of a site can beat: as its devices are, and if all of them responded."""
        plans = self._solve(prices, "exact", self._all)
        least = self.invoice(self._with_rest(plans), prices.price).bills - plans.excess
        if self._responds.all():
            return least, least
        sites = np.unique(self.sites.site[~self._responds])
        free = self._whole.solve(Plans.none_yet(self.sites), sites, self._retail(prices))
        if_free = self.invoice(free.power_kw, prices.price).bills - free.excess
        return least, np.where(free.is_done, np.minimum(if_free, least), least)

    @property
    def _no_price(self) -> Floats:
        return np.zeros(self.sites.window.slots)

    @cached_property
    def _unplanned(self) -> tuple[Floats, Floats]:
        """The power of the rows that do not respond, and 0 for the others; their cost by site."""
        if self._responds.all():
            return np.zeros((len(self._responds), 1)), np.zeros(len(self.sites))
        course = self.sites.simulate(self._baseline_kw(TIME_GREEDY.baseline))
        assert course.cost is not None
        rest = ~self._responds
        return course.power_kw * rest[:, None], self.sites.by_site(course.cost * rest)

    @cached_property
    def _planner(self) -> SitePlanner:
        """Of the rows that respond."""
        if self._responds.all():
            return self._whole
        sites, _ = self.sites.take(self._all, self._responds)
        given_kw = self.sites.net_kw(self._unplanned[0])
        return SitePlanner(replace(sites, given_kw=given_kw), self._name)

    @cached_property
    def _has_choices(self) -> bool:
        dear = np.full(self.sites.window.slots, np.inf)
        fleets = self._planner.sites.fleets
        return not all(kind.mixes_freely(tasks, dear) for kind, tasks in fleets if len(tasks))

    def _mode(self) -> str:
        """How the rounds treat the choices that cannot be mixed, at this stage."""
        return "fixed" if self._choices is not None else "relaxed" if self._has_choices else "exact"

    def _retail(self, rule: Rule) -> Prices:
        """A baseline would ignore the choices that were made, so even prices stand in for it."""
        tariff = self.sites.window.tariff
        assert tariff is not None
        return tariff.retail(rule.price if isinstance(rule, Prices) else self._no_price + 1)

    def _solve(self, rule: Rule, mode: str, sites: Ints) -> Plans:
        prices, planner = self._retail(rule), self._planner
        key = prices.price.tobytes(), mode
        plans = self._plans.pop(key) if key in self._plans else Plans.none_yet(planner.sites)
        self._plans[key] = plans
        if len(self._plans) > max(MOST_KEPT_CELLS // max(plans.power_kw.size, 1), 2):
            del self._plans[next(iter(self._plans))]
        choices = self._choices if mode == "fixed" else None
        return planner.solve(plans, sites, prices, mode == "relaxed", choices or {})

    def _with_rest(self, plans: Plans) -> Floats:
        if self._responds.all():
            return plans.power_kw
        power_kw = self._unplanned[0].copy()
        power_kw[self._responds] = plans.power_kw
        return power_kw

    def _power_kw(self, rule: Rule, mode: str, sites: Ints) -> Floats:
        if isinstance(rule, Baseline) and mode != "fixed":
            return self._baseline_kw(rule.baseline)
        return self._with_rest(self._solve(rule, mode, sites))

    def _baseline_kw(self, name: str) -> Floats:
        """Where a limit binds, the devices are held back, and catch up as soon as they can."""
        if name not in self._baselines:
            power_kw, responds = self.sites.baseline_kw(name), self._responds
            if name == TIME_GREEDY.baseline or responds.all():
                power_kw = self._whole.within_limits(power_kw)
            else:
                own_kw, power_kw = power_kw[responds], self._unplanned[0].copy()
                power_kw[responds] = self._planner.within_limits(own_kw)
            self._baselines[name] = power_kw
        return self._baselines[name]

    def _shared_out(self, rules: Sequence[Rule], weights: Floats) -> list[tuple[Rule, Ints]]:
        draw = (self.sites.numbers + 1) * _GOLDEN_RATIO % 1
        chosen = np.searchsorted(np.cumsum(weights)[:-1], draw)
        return [(rules[index], np.flatnonzero(chosen == index)) for index in np.unique(chosen)]
