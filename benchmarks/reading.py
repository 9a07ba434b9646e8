"""Seconds and added peak GB of reading a file, as a line of JSON: `python reading.py KIND ROWS`."""

import json
import random
import sys
import tempfile
from datetime import datetime, timedelta
from itertools import islice
from pathlib import Path
from resource import RUSAGE_SELF, getrusage
from time import perf_counter
from zipfile import ZIP_DEFLATED, ZipFile

from commands import peak_gb
from flexmarket.scenario.build import RunBuilder

START = datetime.fromisoformat("2024-01-01")


def series(path, rows):
    """Minute by minute, as a German spreadsheet saves it."""
    with path.open("w") as file:
        file.write("Zeit;Last [MW]\n")
        for row in range(rows):
            file.write(f"{START + timedelta(minutes=row):%d.%m.%Y %H:%M};{row % 997},5\n")
    return {"demand": {"total_mw": {"file": str(path), "column": "Last"}}}


def archive(path, rows):
    """The same series as a zip file of twelve parts."""
    scenario = series(path, rows)
    with path.open() as text, ZipFile(path.with_suffix(".zip"), "w", ZIP_DEFLATED) as packed:
        header = next(text)
        for part in range(12):
            packed.writestr(f"{part:02}.csv", header + "".join(islice(text, rows // 12 + 1)))
    scenario["demand"]["total_mw"]["file"] = packed.filename
    return scenario


def log(path, rows):
    chance = random.Random(0)
    with path.open("w") as file:
        file.write("in,out,kWh\n")
        for _ in range(rows):
            arrival = START + timedelta(minutes=chance.randrange(60 * 24 * 30))
            departure = arrival + timedelta(minutes=chance.randrange(300, 700))
            file.write(f"{arrival},{departure},{chance.uniform(5, 30):.2f}\n")
    columns = {"arrival": "in", "departure": "out", "energy_kwh": "kWh"}
    fleet = {"name": "log", "kind": "ev", "file": str(path), "columns": columns, "power_kw": 11}
    return {"fleet": [fleet]}


def measure(write, rows):
    day = {"start": "2024-01-02 00:00", "slot_minutes": 60, "slots": 24}
    with tempfile.TemporaryDirectory() as folder:
        # The short file loads the libraries, so that the long one's figures are its own.
        for count in (3000, rows):
            scenario = write(Path(folder, f"{count}.csv"), count)
            began = perf_counter()
            before_gb = peak_gb(getrusage(RUSAGE_SELF))
            RunBuilder(scenario | {"time": day, "market": {"kind": "tariff", "price": 50}}).check()
    return perf_counter() - began, peak_gb(getrusage(RUSAGE_SELF)) - before_gb


if __name__ == "__main__":
    writers = {"series": series, "archive": archive, "log": log}
    kind, rows = sys.argv[1:]
    print(json.dumps(measure(writers[kind], int(rows))))
