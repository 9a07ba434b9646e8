"""What the releases stored, and the public ways to reach today's product.

Each release wrote the files in its own folder of `stored/`, and they are never written anew. A
later release stores only what it added. If a test in this folder fails, a user's program or data
would fail too, so mend the product. These tests import no module inside the package, because those
are free to change.
"""

import json
import runpy
import sys
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import pytest

STORED = Path(__file__).parents[1] / "stored"
FIRST_RELEASE = STORED / "release-0.1.0"
SECOND_RELEASE = STORED / "release-7cd9e07"
SCENARIOS = FIRST_RELEASE / "scenarios"


def read_json(path):
    return json.loads(path.read_text("utf-8"))


def stored(name):
    """The content of one of the first release's JSON files."""
    return read_json(FIRST_RELEASE / name)


def release_of(path):
    """The folder of the release that stored a file."""
    return STORED / path.relative_to(STORED).parts[0]


def examples(pattern):
    """The paths that match in the folder of any release, as the parameters of a test."""
    paths = sorted(STORED.glob(f"release-*/{pattern}"))
    assert paths, f"{pattern} has lost its examples"
    return [pytest.param(path, id=f"{release_of(path).name}/{path.stem}") for path in paths]


def entries(name):
    """The key and the value of each entry in any release's JSON file of that name."""
    found = [
        pytest.param(key, value, id=f"{release_of(path).name}/{key}")
        for path in sorted(STORED.glob(f"release-*/{name}"))
        for key, value in read_json(path).items()
    ]
    assert found, f"{name} has lost its entries"
    return found


def define_users_kinds(example):
    """Define the kinds of device that the release's user wrote, as that user's script would."""
    for path in release_of(example).glob("kinds.py"):
        runpy.run_path(str(path))


def run_module(module, *words):
    """Run `python -m MODULE WORDS` in this process, and return its exit status."""
    with patch.object(sys, "argv", [module, *map(str, words)]):
        try:
            runpy.run_module(module, run_name="__main__")
        except SystemExit as end:
            return end.code or 0
    return 0


def flexmarket_command(*words):
    """Run the command, and return its exit status."""
    return run_module("flexmarket", *words)


def column_types(table):
    """Each column's type, in terms that do not depend on the version of pandas."""
    kinds = {"f": "float", "i": "integer", "u": "integer", "b": "boolean", "O": "text"}
    return {
        name: f"time in {cells.dt.tz}" if cells.dtype.kind == "M" else kinds[cells.dtype.kind]
        for name, cells in table.items()
    }


def key_types(content, prefix=""):
    """The JSON type of each key, by its dotted path. A list stands for all its entries."""
    kinds = {bool: "boolean", int: "number", float: "number", str: "text"}
    kinds |= {list: "list", dict: "table"}
    found = {}
    for key, value in content.items():
        found[prefix + key] = kinds.get(type(value))
        for entry in value if isinstance(value, list) else [value]:
            if isinstance(entry, dict) and key not in ("input_hashes", "versions"):
                found |= key_types(entry, f"{prefix}{key}.")
    return found


def assert_keeps(now, released, place):
    """Every released name is still there, with its type. Where it was null, any type will do."""
    lost = {
        name: f"was {kind}, is {now.get(name, 'missing')}"
        for name, kind in released.items()
        if name not in now or kind not in (None, now[name])
    }
    assert not lost, f"{place}: {lost}"


def assert_has_figures(results, expected):
    """Compare a run's cost, bills and prices with the release's.

    Two correct runs differ within their gaps. The cost is off by the gap at most, but prices and
    bills by about its square root.
    """
    summary = results.summary
    gap = expected["gap"] if expected["coordination"] in ("swaps", "one-shot") else 0
    cost_tolerance = max(1e-6, 2 * gap)
    price_tolerance = max(5e-4, gap**0.5)
    assert summary["total_cost"] == pytest.approx(expected["total_cost"], rel=cost_tolerance)
    assert summary["fleets"].keys() == expected["mean_bills"].keys()
    for name, bill in expected["mean_bills"].items():
        # A fleet at a site has no bill of its own.
        if bill is not None:
            now = summary["fleets"][name]["mean_bill"]
            assert now == pytest.approx(bill, rel=2 * price_tolerance), name
    for name, bill in expected.get("mean_site_bills", {}).items():
        assert summary["sites"][name]["mean_bill"] == pytest.approx(bill, rel=2 * price_tolerance)
    for name, cost in expected["compared_costs"].items():
        assert summary["compared"][name]["total_cost"] == pytest.approx(cost, rel=1e-5), name
    prices = results.buses.pivot(index="slot", columns="bus", values="price")
    for bus, released in expected["prices"].items():
        assert prices[int(bus)].tolist() == pytest.approx(released, rel=price_tolerance), bus


def assert_same_rows(table, released, name, tolerance=0.0):
    """The released columns are equal, within `tolerance` times each column's largest value."""
    assert len(table) == len(released), name
    for column, cells in released.items():
        place = f"{name}.{column}"
        now = table[column]
        if cells.dtype.kind == "f":
            largest = cells[cells.abs() < float("inf")].abs().max()
            margin = tolerance * (max(largest, 1.0) if pd.notna(largest) else 1.0)
            expected = pytest.approx(cells.tolist(), rel=0, abs=margin, nan_ok=True)
            assert now.tolist() == expected, place
        else:
            assert now.isna().tolist() == cells.isna().tolist(), place
            assert now.dropna().tolist() == cells.dropna().tolist(), place
