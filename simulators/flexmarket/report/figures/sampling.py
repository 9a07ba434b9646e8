"""A bounded sample of the devices, read one row group at a time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from flexmarket.report.run import FinishedRun


def evenly(
    run: FinishedRun, fleets: Sequence[str], columns: Sequence[str], most: int
) -> dict[str, pd.DataFrame]:
    """About `most` rows of each fleet. Those with the first column's extremes are among them."""
    found = defaultdict(list)
    chance = np.random.default_rng(0)
    for part in run.parts("devices", "fleet", *columns):
        names = pc.dictionary_encode(part["fleet"]).combine_chunks()
        codes = names.indices.to_numpy()
        values = part[columns[0]].to_numpy().astype(float)
        for code, name in enumerate(names.dictionary.to_pylist()):
            if name not in fleets:
                continue
            rows = np.flatnonzero((codes == code) & np.isfinite(values))
            share = most / max(run.summary["fleets"][name]["devices"], 1)
            if share < 1 and len(rows):
                # At random, since a file's rows may repeat in any rhythm.
                drawn = chance.choice(rows, round(share * len(rows)), replace=False, shuffle=False)
                own = values[rows]
                rows = np.unique(np.r_[drawn, rows[own.argmin()], rows[own.argmax()]])
            if len(rows):
                found[name].append(part.select(list(columns)).take(rows).to_pandas())
    return {name: pd.concat(found[name]) for name in fleets if name in found}
