"""Solving many sites' programs, a batch at a time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from flexmarket.aggregators.sites.formulation import Aim, Nearest, SitePrograms
from flexmarket.aggregators.sites.program import SiteProgram, Softness, Solution
from flexmarket.aggregators.sites.tasks import SiteConstraints
from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.errors import FlexmarketError, NoSolutionError
from flexmarket.protocol.quantities import KW_PER_MW

CELLS_PER_BATCH = 2**15
# With just the least shortfall a program has no room, so it gets the first of these that will do.
MARGINS = (1e-8, 1e-6, 1e-4)
NEGLIGIBLE_KWH = 1e-6

Namer = Callable[[int, int | None], str]
"""Names a site by its number, and a slot of the run if there is one."""


@dataclass
class Plans:
    """The solutions of those sites for which `is_done` holds."""

    power_kw: Floats
    own_cost: Floats
    excess: Floats
    """How far each site's bill may be above the least, where a search was cut off."""
    is_done: Mask
    choices: dict[int, Floats] = field(default_factory=dict)
    """By site, the values of its whole variables."""

    @classmethod
    def none_yet(cls, sites: SiteConstraints) -> Plans:
        power_kw = np.zeros((len(sites.site), sites.window.slots))
        return cls(power_kw, np.zeros(len(sites)), np.zeros(len(sites)), np.zeros(len(sites), bool))


class BatchSolver:
    """Solves the programs of some sites in one window.

    Where a limit keeps a site's devices from meeting their needs, it first finds the least energy
    that has to be missed. Its plans then miss no more than that.
    """

    def __init__(self, sites: SiteConstraints, name: Namer) -> None:
        self.sites = sites
        self._name = name
        self._least_missed: dict[int, float] = {}

    @property
    def short(self) -> Ints:
        """The numbers of the sites that were found to miss energy."""
        missing = [site for site, kwh in self._least_missed.items() if kwh > NEGLIGIBLE_KWH]
        return self.sites.numbers[np.array(missing, np.int64)]

    def solve(
        self,
        plans: Plans,
        which: Ints,
        aim: Aim,
        relax: bool = False,
        choices: Mapping[int, Floats] = {},
    ) -> Plans:
        """Add these sites to `plans`. With `relax`, their choices need not be whole."""
        solve: Callable[[SiteProgram], Solution | None] = SiteProgram.solve
        if relax:
            solve = _relaxed
        elif isinstance(aim, Nearest):
            solve = _roughly
        which = which[~plans.is_done[which]]
        for part in self._batches(which):
            sites, rows = self.sites.take(part)
            own_aim = Nearest(aim.power_kw[rows]) if isinstance(aim, Nearest) else aim
            programs = SitePrograms(sites, own_aim)
            values = []
            for site, (program, softness) in zip(part.tolist(), programs, strict=True):
                if site in choices:
                    program = program.with_whole_values(choices[site])
                found = self._solve_one(site, program, softness, solve)
                values.append(found.values[: len(program.linear)])
                plans.excess[site] = found.excess * sites.window.slot_hours / KW_PER_MW
                if program.is_whole.any():
                    plans.choices[site] = values[-1][program.is_whole]
            plans.power_kw[rows] = programs.power_kw(np.concatenate(values))
            plans.own_cost[part] = programs.own_costs(np.concatenate(values))
            self._refuse_broken_limits(sites, plans.power_kw[rows])
        plans.is_done[which] = True
        return plans

    def within_limits(self, wanted_kw: Floats) -> Floats:
        """These schedules; or the nearest that keep the limits, at the sites where they do not."""
        is_beyond = self.sites.beyond_limits(self.sites.net_kw(wanted_kw)).sum(axis=1) > 0
        if not is_beyond.any():
            return wanted_kw
        plans = self.solve(
            Plans.none_yet(self.sites), np.flatnonzero(is_beyond), Nearest(wanted_kw)
        )
        return np.where(is_beyond[self.sites.site, None], plans.power_kw, wanted_kw)

    def _batches(self, which: Ints) -> list[Ints]:
        """These sites in parts of about `CELLS_PER_BATCH`. A meter counts as one more row."""
        if not len(which):
            return []
        rows_each = np.bincount(self.sites.site, minlength=len(self.sites))[which]
        batch = np.cumsum(rows_each + 1) * self.sites.window.slots // CELLS_PER_BATCH
        return np.split(which, np.flatnonzero(np.diff(batch)) + 1)

    def _solve_one(
        self,
        site: int,
        program: SiteProgram,
        softness: Softness,
        solve: Callable[[SiteProgram], Solution | None],
    ) -> Solution:
        if not len(program.linear):
            return Solution(program.linear)

        def solve_within(least_missed_kwh: float) -> Solution | None:
            for margin in MARGINS:
                most_kwh = least_missed_kwh * (1 + margin) + margin
                if found := solve(program.softened(softness, most_kwh)):
                    return found
            return None

        known_kwh = self._least_missed.get(site)
        found = solve(program) if known_kwh is None else solve_within(known_kwh)
        if found:
            return found
        # The site misses energy. Choices that were fixed can make it miss more than it did before.
        missing = program.softened(softness, None)
        if least := missing.solve():
            self._least_missed[site] = missing.cost(least.values)
            if found := solve_within(self._least_missed[site]):
                return found
        raise FlexmarketError(
            f"{self._name(self.sites.numbers[site], None)}: the solver found no plan. Check that "
            "no size or price is off by many orders of magnitude."
        )

    def _refuse_broken_limits(self, sites: SiteConstraints, power_kw: Floats) -> None:
        net_kw = sites.net_kw(power_kw)
        broken = np.argwhere(sites.beyond_limits(net_kw, slack=1000))
        if len(broken):
            site, slot = broken[0]
            way = "import" if net_kw[site, slot] > 0 else "export"
            raise NoSolutionError(
                f"{self._name(sites.numbers[site], sites.window.start + slot)}: its load and the "
                f"devices that cannot be turned down {way} {abs(net_kw[site, slot]):,.4g} kW; "
                f"raise {way}_limit_kw to that"
            )


def _relaxed(program: SiteProgram) -> Solution | None:
    values = program.solve_relaxed()
    return None if values is None else Solution(values)


def _roughly(program: SiteProgram) -> Solution | None:
    """Where no bill is at stake, the first solution that keeps every rule will do."""
    return program.solve(near_enough=1e9)
