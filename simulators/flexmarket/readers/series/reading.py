"""A column of a user's file as one value for each slot of a run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.errors import InputError
from flexmarket.readers.quantities import FLOWS, OWN_UNITS, Quantity
from flexmarket.readers.selection import labels_in, selected
from flexmarket.readers.series.across import with_one_time_a_row
from flexmarket.readers.series.labels import are_side_by_side
from flexmarket.readers.series.moving import stretches_in
from flexmarket.readers.series.rows import SlotSeries, read_rows
from flexmarket.readers.series.source import SeriesSource
from flexmarket.readers.series.time_columns import find_time_columns, with_title_dates
from flexmarket.readers.tables import Table, read_table
from flexmarket.timeline import Timeline


def read_series(
    source: SeriesSource, timeline: Timeline, quantity: Quantity, whole: Table | None = None
) -> SlotSeries:
    """Hold coarser data and average finer data, to keep energy; interpolate temperatures."""
    if whole is None:
        wanted = [source.column, *source.time, *source.where]
        whole = read_table(source.path, wanted, in_parts=True, is_series=True)
    if source.year is None:
        return _read_labels(whole, source, timeline, quantity)
    errors = []
    for stretches in stretches_in(source.year, timeline):
        try:
            parts = [_read_labels(whole, source, stretch, quantity) for stretch in stretches]
        except InputError as error:
            errors.append(error)
        else:
            return _in_sequence(parts, stretches[0], timeline, quantity)
    moved = f"with year = {source.year}, the run is moved to that year's dates"
    raise InputError(*(f"{fault} ({moved})" for fault in errors[-1].faults))


def added_up(parts: Sequence[SlotSeries]) -> SlotSeries:
    """The sum of series over the same slots."""
    if len(parts) == 1:
        return parts[0]
    understood = "the sum of " + ", and of ".join(f"[{part.understood}]" for part in parts)
    return _joined(parts, np.sum([part.values for part in parts], axis=0), understood)


def _read_labels(
    whole: Table, source: SeriesSource, timeline: Timeline, quantity: Quantity
) -> SlotSeries:
    """Listed labels that take turns are one series. Those side by side are each read and added."""
    chosen = {name: labels_in(choice) for name, choice in source.where.items()}
    lists = {name: labels for name, labels in chosen.items() if len(labels) > 1}
    if not lists or quantity not in FLOWS:
        return read_rows(whole, source, timeline, quantity)
    table = with_title_dates(with_one_time_a_row(selected(whole, source.where), source))
    column = table.require(source.column)
    times = find_time_columns(table, source.time, column).names
    for name, labels in lists.items():
        if source.running_total or are_side_by_side(table, name, column, times):
            each = (replace(source, where={**source.where, name: label}) for label in labels)
            return added_up([_read_labels(whole, own, timeline, quantity) for own in each])
    return read_rows(whole, source, timeline, quantity)


def _in_sequence(
    parts: Sequence[SlotSeries], first: Timeline, timeline: Timeline, quantity: Quantity
) -> SlotSeries:
    values = np.concatenate([part.values for part in parts])
    understood = f"{parts[0].understood}; {first.start:%A %Y-%m-%d} is moved to "
    understood += f"{timeline.start:%A %Y-%m-%d}"
    if len(parts) > 1:
        understood += (
            f"; that is the first of {len(parts)} stretches, which together give "
            f"{values.min():,.6g} to {values.max():,.6g} {OWN_UNITS[quantity].text}"
        )
    return _joined(parts, values, understood)


def _joined(parts: Sequence[SlotSeries], values: Floats, understood: str) -> SlotSeries:
    remarks = dict.fromkeys(remark for part in parts for remark in part.remarks)
    return SlotSeries(values, understood, sum(part.filled for part in parts), tuple(remarks))
