"""A `tariff` table, as the tariff of a run."""

from __future__ import annotations

import numpy as np
import pandas as pd

from flexmarket.arrays import Floats
from flexmarket.errors import Faults
from flexmarket.protocol.contract import Tariff
from flexmarket.scenario import schema
from flexmarket.scenario.series import SeriesReader
from flexmarket.timeline import Timeline


def read_tariff(keys: schema.Tariff, key: str, series: SeriesReader) -> Tariff:
    """`key` is the table's place in the scenario."""
    faults = Faults()
    found: dict[str, Floats] = {}
    for name in ("price", "fee", "export_price"):
        with faults.collect():
            if (written := getattr(keys, name)) is not None:
                found[name] = series.read(written, f"{key}.{name}", "price")
    faults.raise_if_any()
    period = _periods(series.timeline, keys.peak_period) if keys.peak_charge else None
    return Tariff(
        fee=found["fee"],
        price=found.get("price"),
        export_price=found.get("export_price"),
        peak_charge=keys.peak_charge,
        period=period,
    )


def describe_tariff(tariff: Tariff) -> str:
    """A line for `flexmarket check`."""

    def span(values: Floats | None, absent: str) -> str:
        if values is None:
            return absent
        low = f"{values.min():,.6g}"
        high = f"{values.max():,.6g}"
        return low if low == high else f"{low} to {high}"

    price = span(tariff.price, "the market's price")
    export_price = span(tariff.export_price, price)
    line = f"imports cost {price} and a fee of {span(tariff.fee, '')}; exports earn {export_price}"
    if tariff.period is None:
        return line
    return f"{line}; {tariff.peak_charge:g} per kW of peak, charged {tariff.period[-1] + 1:.0f}×"


def _periods(timeline: Timeline, period: str) -> Floats:
    """A slot belongs to the period in which it starts."""
    if period == "run":
        return np.zeros(timeline.slots)
    starts = timeline.starts
    month = 12 * starts.year + starts.month
    numbers, _ = pd.factorize(month if period == "month" else 31 * month + starts.day)
    return numbers.astype(float)
