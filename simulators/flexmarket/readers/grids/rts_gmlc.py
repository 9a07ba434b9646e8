"""The `SourceData` folder of RTS-GMLC: its tables as a MATPOWER case, and its hourly series.

Source: Barrows et al. (2020), "The IEEE Reliability Test System: A Proposed 2019 Update".
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from flexmarket.arrays import Columns, Floats, Ints
from flexmarket.errors import Faults, InputError
from flexmarket.readers.grids.matpower import LEAST_COLUMNS
from flexmarket.readers.grids.statements import COLUMN_NAMES
from flexmarket.readers.series.resampling import slot_means
from flexmarket.readers.tables import Table, read_table
from flexmarket.timeline import HOUR, Timeline

POINTERS = "timeseries_pointers.csv"
DC_LINES = "dc_branch.csv"
TABLES = ("bus.csv", "branch.csv", "gen.csv", DC_LINES, POINTERS)
LEFT_OUT_TYPES = ("CSP", "STORAGE")
TONNES_PER_POUND = 0.45359237e-3
_BUS_TYPES = {"pq": 1, "pv": 2, "ref": 3}
_FUELS = {"ng": "gas", "sync_cond": ""}
_DATE = ("Year", "Month", "Day")


class HourlySeries(NamedTuple):
    """The data set's series on the slots of a run."""

    load_share: dict[int, Floats]
    """By bus number: its load as a share of that in `bus.csv`."""
    available_mw: dict[str, Floats]
    """By the generator's name."""


class _Pointer(NamedTuple):
    """Where the data set keeps one series."""

    parameter: str
    name: str
    """That of an area or a generator."""
    path: Path


def source_folder(path: Path) -> Path | None:
    """The folder with the tables, if this is it or holds it."""
    with suppress(OSError, ValueError):
        for folder in (path, path / "SourceData", path / "RTS_Data/SourceData"):
            if (folder / "gen.csv").is_file():
                return folder
    return None


def source_files(folder: Path) -> list[Path]:
    """Every file that a run reads."""
    paths = [folder / name for name in TABLES]
    paths += [pointer.path for pointer in _pointers(folder)]
    return [path for path in dict.fromkeys(paths) if path.is_file()]


def read_case(folder: Path) -> tuple[dict[str, Floats], Columns, list[str]]:
    """The tables of a MATPOWER case, further columns for its generators, and what is left out."""
    faults = Faults()
    bus = read_table(folder / "bus.csv")
    branch = read_table(folder / "branch.csv")
    gen = read_table(folder / "gen.csv")
    case = {
        "baseMVA": np.full((1, 1), 100.0),
        "bus": _buses(bus, faults),
        "branch": _branches(branch, faults),
        "dcline": _dc_lines(folder / DC_LINES, faults),
        "dclinecost": np.zeros((0, LEAST_COLUMNS["dclinecost"])),
    }
    names = gen.texts("GEN UID")
    is_used = ~gen.texts("Unit Type").isin(LEFT_OUT_TYPES).to_numpy(bool)
    gen.report(faults, names.duplicated().to_numpy(bool), "GEN UID", "comes twice; rename one")
    # A unit whose minimum follows a series has to give all that is available.
    fixed_names = [pointer.name for pointer in _pointers(folder) if pointer.parameter == "PMin MW"]
    is_fixed = names.isin(fixed_names).to_numpy(bool)
    most_mw = gen.numbers("PMax MW", faults)
    least_mw = gen.numbers("PMin MW", faults)
    ramp = gen.numbers("Ramp Rate MW/Min", faults)
    up_h = gen.numbers("Min Up Time Hr", faults)
    down_h = gen.numbers("Min Down Time Hr", faults)
    case["gen"] = _case_table(
        "gen",
        len(gen),
        GEN_BUS=gen.numbers("Bus ID", faults),
        PG=gen.numbers("MW Inj", faults),
        QG=gen.numbers("MVAR Inj", faults),
        VG=gen.numbers("V Setpoint p.u.", faults),
        MBASE=100,
        GEN_STATUS=is_used.astype(float),
        PMAX=most_mw,
        PMIN=np.where(is_fixed, most_mw, least_mw),
    )
    case["gencost"], co2_t_per_mwh = _costs(gen, most_mw, faults)
    faults.raise_if_any()
    columns = {
        "name": names.to_numpy(str),
        "case_fuel": gen.texts("Fuel").str.lower().replace(_FUELS).to_numpy(str),
        # A unit that can cross its whole range in a minute has no ramp limit.
        "case_ramp_mw_per_h": np.where((ramp > 0) & (ramp < most_mw), 60 * ramp, np.inf),
        "case_min_up_h": up_h,
        "case_min_down_h": down_h,
        "case_co2_t_per_mwh": co2_t_per_mwh,
    }
    left_out = [f"unit {name}" for name in names[~is_used]]
    if (folder / "reserves.csv").exists():
        left_out.append("reserves.csv")
    return case, columns, left_out


def _case_table(field: str, rows: int, **columns: Floats | float) -> Floats:
    """A table of a case, from columns with MATPOWER's names. The others are 0."""
    names = COLUMN_NAMES[field].split()
    table = np.zeros((rows, LEAST_COLUMNS[field]))
    for name, values in columns.items():
        table[:, names.index(name)] = values
    return table


def _buses(bus: Table, faults: Faults) -> Floats:
    kinds = bus.texts("Bus Type").str.lower().map(_BUS_TYPES).to_numpy(float, na_value=np.nan)
    bus.report(faults, np.isnan(kinds), "Bus Type", "is no type of bus; write PQ, PV or Ref")
    return _case_table(
        "bus",
        len(bus),
        BUS_I=bus.numbers("Bus ID", faults),
        BUS_TYPE=kinds,
        PD=bus.numbers("MW Load", faults),
        QD=bus.numbers("MVAR Load", faults),
        GS=bus.numbers("MW Shunt G", faults),
        BS=bus.numbers("MVAR Shunt B", faults),
        VM=1,
        BASE_KV=bus.numbers("BaseKV", faults),
        VMAX=1.1,
        VMIN=0.9,
    )


def _branches(branch: Table, faults: Faults) -> Floats:
    return _case_table(
        "branch",
        len(branch),
        F_BUS=branch.numbers("From Bus", faults),
        T_BUS=branch.numbers("To Bus", faults),
        BR_R=branch.numbers("R", faults),
        BR_X=branch.numbers("X", faults),
        BR_B=branch.numbers("B", faults),
        RATE_A=branch.numbers("Cont Rating", faults),
        TAP=branch.numbers("Tr Ratio", faults),
        BR_STATUS=1,
    )


def _dc_lines(path: Path, faults: Faults) -> Floats:
    lines = read_table(path) if path.exists() else None
    if lines is None or len(lines) == 0:
        return _case_table("dcline", 0)
    most_mw = lines.numbers("MW Load", faults)
    return _case_table(
        "dcline",
        len(lines),
        F_BUS=lines.numbers("From Bus", faults),
        T_BUS=lines.numbers("To Bus", faults),
        BR_STATUS=1,
        VF=1,
        VT=1,
        PMIN=-most_mw,
        PMAX=most_mw,
    )


def _costs(gen: Table, most_mw: Floats, faults: Faults) -> tuple[Floats, Floats]:
    """MATPOWER's cost table from the heat rates, and each unit's emission rate at full output."""
    # pandapower takes seconds to import, and a scenario lists this folder's files without it.
    from pandapower.pypower.idx_cost import COST, MODEL, NCOST, POLYNOMIAL, PW_LINEAR, STARTUP

    def by_piece(titles: list[str]) -> Floats:
        """Units × pieces. The data set writes NA for the pieces that a curve lacks."""
        columns = []
        for title in titles:
            is_given = ~gen.texts(title).isin(["NA", ""]).to_numpy(bool)
            columns.append(gen.numbers(title, faults, needed=is_given))
        return np.column_stack(columns)

    pieces = 1
    while gen.find(f"Output_pct_{pieces}"):
        pieces += 1
    shares = by_piece([f"Output_pct_{n}" for n in range(pieces)])
    rates = by_piece(["HR_avg_0", *(f"HR_incr_{n}" for n in range(1, pieces))])
    fuel_price = gen.numbers("Fuel Price $/MMBTU", faults)
    per_mwh = gen.numbers("VOM", faults)
    start_mmbtu = gen.numbers("Start Heat Cold MBTU", faults)
    start_cost = gen.numbers("Non Fuel Start Cost $", faults)
    co2_lb = gen.numbers("Emissions CO2 Lbs/MMBTU", faults)
    costs = np.zeros((len(gen), COST + 2 * pieces))
    co2_t_per_mwh = np.zeros(len(gen))
    costs[:, STARTUP] = start_mmbtu * fuel_price + start_cost
    # A unit without fuel has a linear cost. The others get a curve below.
    costs[:, MODEL] = POLYNOMIAL
    costs[:, NCOST] = 2
    costs[:, COST] = per_mwh
    for row in np.flatnonzero(((fuel_price != 0) | (co2_lb != 0)) & (most_mw > 0)):
        given = ~np.isnan(shares[row] + rates[row])
        power_mw = most_mw[row] * shares[row, given]
        if len(power_mw) < 2 or (np.diff(power_mw) <= 0).any():
            faults.add(gen.place(int(row)), "give Output_pct and HR for two or more rising outputs")
            continue
        # Heat rates are in BTU per kWh.
        mmbtu_per_h = np.cumsum(np.diff(power_mw, prepend=0.0) * rates[row, given]) / 1000
        per_h = fuel_price[row] * mmbtu_per_h + per_mwh[row] * power_mw
        costs[row, MODEL] = PW_LINEAR
        costs[row, NCOST] = len(power_mw)
        costs[row, COST : COST + 2 * len(power_mw)] = np.column_stack([power_mw, per_h]).ravel()
        co2_t_per_mwh[row] = TONNES_PER_POUND * co2_lb[row] * mmbtu_per_h[-1] / power_mw[-1]
    return costs, co2_t_per_mwh


def read_hourly_series(folder: Path, timeline: Timeline) -> HourlySeries:
    """The day-ahead series. An area's load is split like its buses' loads in `bus.csv`."""
    faults = Faults()
    bus = read_table(folder / "bus.csv")
    numbers = bus.numbers("Bus ID", faults)
    load_mw = bus.numbers("MW Load", faults)
    series = HourlySeries(load_share={}, available_mw={})
    files: dict[Path, tuple[Table, pd.DatetimeIndex]] = {}
    for parameter, name, path in _pointers(folder):
        if path not in files:
            files[path] = _rows_of_run(read_table(path, _DATE), timeline)
        table, starts = files[path]
        values_mw = table.numbers(name, faults)
        table.report(faults, values_mw < 0, name, "is below 0; correct it")
        means_mw = slot_means(values_mw, starts, timeline)
        if parameter != "MW Load":
            earlier_mw = series.available_mw.setdefault(name, means_mw)
            if not np.array_equal(earlier_mw, means_mw, equal_nan=True):
                problem = f"{name} has another PMin than PMax; give one series for both"
                faults.add(path.name, problem)
            continue
        inside = (bus.texts("Area") == name).to_numpy(bool) & (load_mw != 0)
        if inside.any():
            share = means_mw / load_mw[inside].sum()
            series.load_share.update(dict.fromkeys(numbers[inside].astype(int).tolist(), share))
        else:
            faults.add(POINTERS, f"area {name} has no bus with a load in bus.csv; correct it")
    faults.raise_if_any()
    return series


def _pointers(folder: Path) -> Iterator[_Pointer]:
    """The series that a run uses."""
    table = read_table(folder / POINTERS)
    columns = map(table.texts, ("Simulation", "Parameter", "Object", "Data File"))
    for simulation, parameter, name, written in zip(*columns, strict=True):
        if simulation == "DAY_AHEAD" and parameter in ("MW Load", "PMax MW", "PMin MW"):
            yield _Pointer(parameter, name, _in_any_case(folder, written))


def _in_any_case(path: Path, written: str) -> Path:
    """The published pointers say HYDRO for a folder that is called Hydro."""
    for part in Path(written.replace("\\", "/")).parts:
        if path.is_dir() and not (path / part).exists():
            part = next((x.name for x in path.iterdir() if x.name.lower() == part.lower()), part)
        path /= part
    return path.resolve()


def _rows_of_run(table: Table, timeline: Timeline) -> tuple[Table, pd.DatetimeIndex]:
    """The rows that the run needs, and their starts. The data set keeps standard time."""
    faults = Faults()
    dates = pd.DataFrame({name: table.numbers(name, faults) for name in _DATE})
    period = table.numbers("Period", faults)
    faults.raise_if_any()
    days = pd.to_datetime(dates, errors="coerce")
    start = timeline.start
    step = 24 * HOUR / period.max(initial=1.0)
    standard_offset = start.utcoffset() - (start.dst() or pd.Timedelta(0))
    starts = pd.DatetimeIndex(days + (period - 1) * step - standard_offset).tz_localize("UTC")
    rows: Ints = np.flatnonzero((starts + step > start) & (starts < timeline.end))
    used = starts[rows]
    if not len(used) or used[0] > start or used[-1] + step < timeline.end:
        raise InputError(
            f"{table.path.name}: its rows, from {days.min()!s:.10} to {days.max()!s:.10}, do not "
            "cover the run; choose time.start and time.slots within them"
        )
    is_off = (used[1:] - used[:-1]) != step
    if is_off.any():
        place = table.place(int(rows[1 + is_off.argmax()]))
        raise InputError(f"{place}: it does not follow the row before it; give each period once")
    return table.take(rows), used
