"""What the results need to know about the run that they come from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from flexmarket.scenario import schema
from flexmarket.scenario.documents.document import Document
from flexmarket.scenario.system.unused import UnusedData
from flexmarket.timeline import Timeline


@dataclass(frozen=True)
class RunRecord:
    """The scenario as it was written, and what reading it found. It holds no model."""

    document: Document
    top: schema.TopLevel
    market: schema.Market
    timeline: Timeline
    fleet_names: Sequence[str]
    site_names: Sequence[str]
    input_hashes: Mapping[str, str]
    filled_rows: Mapping[str, int]
    unused_grid_data: Sequence[UnusedData]
    remarks: Sequence[str]
    began: float
    """The value of `time.perf_counter` when reading began."""
