"""Checks what was read against what it is used for. A slip of the unit is a factor of hundreds."""

from __future__ import annotations

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.errors import InputError
from flexmarket.readers.names import words
from flexmarket.readers.quantities import ColumnUnit, Quantity
from flexmarket.readers.series.coverage import duration
from flexmarket.readers.series.intervals import Intervals
from flexmarket.timeline import HOUR

_MOST_SITE_MW = 1000  # more than an aluminium smelter draws
_MOST_GRID_MW = 3e6  # more than any country draws
_MOST_PRICE_PER_KWH = 5  # in euros, dollars or crowns
_USUAL_CENTS_PER_KWH = 15
_LEAST_HOME_W = 100
_FEW = 12
_TAKEN_AS_KW = "It states no unit, so its numbers were taken as kW"
_POWER_WORDS = {"load", "power", "demand", "limit", "last", "leistung", "puissance", "potencia"}
_ENERGY_WORDS = {"energy", "usage", "consumption", "delivered", "received", "volume", "net"}
_ENERGY_WORDS |= {"energie", "énergie", "verbrauch", "consommation", "consumo", "verbruik"}
_ENERGY_WORDS |= {"forbrug", "forbruk", "förbrukning", "kulutus", "read", "import", "export"}


def check_size(
    values: Floats, column: str, unit: ColumnUnit, quantity: Quantity, place: str, is_scaled: bool
) -> None:
    """Refuse a column whose usual value cannot be meant. `values` are in MW, or per MWh."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes) or is_scaled or unit.origin == "key":
        return
    usual = float(np.median(sizes))
    if quantity == "site power" and usual > _MOST_SITE_MW:
        problem = f"its usual value is {usual / 1000:,.4g} GW, which no site draws"
        fix = 'name another column, or set unit, such as "W" or "Wh"'
    elif quantity == "power" and usual > _MOST_GRID_MW:
        problem = f"its usual value is {usual / 1e6:,.4g} TW, which no grid carries"
        fix = 'name another column, or set unit, such as "kW" or "W"'
    elif quantity == "price" and unit.origin == "assumed" and _are_per_kwh(sizes):
        problem = f"the name has no unit, and no price is above {sizes.max():.3g}"
        fix = 'set unit = "EUR/kWh" if they are per kWh, in any currency, or else "EUR/MWh"'
    elif quantity == "price" and unit.origin == "assumed" and "vat" in words(column):
        problem = "the name has no unit, and prices with VAT are seldom per MWh"
        fix = 'set unit = "p/kWh" for pence or cents, or else "EUR/kWh" or "EUR/MWh"'
    else:
        return
    raise InputError(f"{place}: {problem}; {fix}")


def _are_per_kwh(sizes: Floats) -> bool:
    has_cents = (np.abs(sizes * 10 - np.rint(sizes * 10)) > 1e-6).any()
    return bool(sizes.max() < 1 or (sizes.max() < _MOST_PRICE_PER_KWH and has_cents))


def doubt_about_a_price(prices: Floats, unit: ColumnUnit, is_scaled: bool) -> str | None:
    """A remark on prices without a unit that are as low as those in cents per kWh."""
    known = np.abs(prices[np.isfinite(prices)])
    is_low = len(known) > _FEW and 0 < np.median(known) < _USUAL_CENTS_PER_KWH
    if unit.origin != "assumed" or is_scaled or not is_low:
        return None
    return 'It states no unit, so its low prices were taken as per MWh; set unit, such as "ct/kWh".'


def doubt_about_a_meter(
    values_mw: Floats,
    column: str,
    unit: ColumnUnit,
    intervals: Intervals,
    place: str,
    is_scaled: bool,
) -> str | None:
    """Meters mostly count energy. Refuse a site's column that is named so, and remark on others."""
    name = set(words(column))
    if unit.origin != "assumed" or is_scaled:
        return None
    is_hourly = intervals.step == HOUR
    if is_hourly or not name & _ENERGY_WORDS or name & _POWER_WORDS:
        known_kw = 1000 * values_mw[np.isfinite(values_mw)]
        are_whole = len(known_kw) > _FEW and np.allclose(known_kw, np.rint(known_kw))
        if are_whole and np.median(known_kw) >= _LEAST_HOME_W:
            return f"{_TAKEN_AS_KW}, though they look like a home's W or Wh; set unit."
    if is_hourly or name & _POWER_WORDS:
        return None
    fix = f'set unit = "kWh" if each row is the energy of its {duration(intervals.step)}'
    if name & _ENERGY_WORDS:
        raise InputError(f'{place}: the name has no unit; {fix}, or another, such as "Wh" or "kW"')
    return f"{_TAKEN_AS_KW}; {fix}."
