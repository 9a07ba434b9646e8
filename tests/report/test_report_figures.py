"""The figures say what the tables say, at any size."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import flexmarket
from flexmarket.report import comparing, single
from flexmarket.report.figures import FIGURES
from flexmarket.report.run import FinishedRun
from flexmarket.report.thinning import MOST_POINTS, extremes
from flexmarket.report.time_chart import wall_clock
from flexmarket.timeline import Timeline
from studies import as_scenario, days_of_evs, random_case


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    return flexmarket.run(as_scenario(random_case(1), folder, compare=["flat"]))


def traces(figure, name):
    return [trace for trace in figure.data if trace.name == name]


def test_a_run_without_a_folder_has_its_figures(results):
    assert results.folder is None
    expected = {"demand", "prices", "map", "flows", "dispatch", "reserve", "bills", "schedules"}
    assert expected <= set(results.figures())
    assert all(results.figure(name).data for name in results.figures())
    with pytest.raises(flexmarket.InputError, match="did you mean 'prices'"):
        results.figure("price")
    with pytest.raises(flexmarket.InputError, match="no figure 'temperatures'"):
        results.figure("temperatures")


def test_the_shares_of_demand_add_up_to_the_tables(results):
    figure = results.figure("demand")
    total = (results.buses.inflexible_mw + results.buses.flexible_mw).groupby(results.buses.slot)
    stacked = sum(trace.y for trace in figure.data if trace.stackgroup)
    assert stacked[:-1] == pytest.approx(total.sum().to_numpy())
    assert traces(figure, "total, equilibrium")[0].y.max() == pytest.approx(
        results.summary["peak_mw"]
    )


def test_bills_and_windows_are_the_devices_own(results):
    box = results.figure("bills").data[0]
    bills = results.devices.groupby("fleet", sort=False).payment
    assert box.median == pytest.approx(bills.median().to_numpy())
    assert box.upperfence == pytest.approx(bills.max().to_numpy())
    shades = results.figure("schedules").layout.shapes
    arrivals = set(results.devices.arrival.dropna().dt.tz_localize(None))
    assert shades and all(pd.Timestamp(shade.x0) in arrivals for shade in shades)


def test_each_of_several_stays_is_shaded_and_holds_its_charging():
    results = flexmarket.run(days_of_evs("2024-06-03 12:00", 72))
    figure = results.figure("schedules")
    hour = pd.Timedelta(hours=1)
    for power in [trace for trace in figure.data if trace.stackgroup][:3]:
        shades = [x for x in figure.layout.shapes if x.yref == f"{power.yaxis} domain"]
        assert len(shades) == 3
        for start in pd.to_datetime(power.x[:-1][power.y[:-1] > 0]):
            assert any(pd.Timestamp(x.x0) - hour < start < pd.Timestamp(x.x1) for x in shades)


def test_compared_flows_are_those_of_that_schemes_own_run(results, tmp_path):
    flat = flexmarket.run(as_scenario(random_case(1), tmp_path, coordination="flat"))
    assert results.compared_flows.market_flow_mw.to_numpy() == pytest.approx(
        flat.branches.flow_mw.to_numpy(), abs=1e-6
    )
    flows = [flow.to_numpy() for _, flow in flat.branches.groupby("branch").flow_mw]
    drawn = traces(results.figure("flows"), "flow, flat")
    assert drawn and all(any(np.allclose(x.y[:-1], flow) for flow in flows) for x in drawn)


def test_demand_by_round_is_that_of_a_run_that_ends_there():
    few = {"fleet.0.count": 500, "market.compare": []}
    whole = flexmarket.run("two-million-evs", overrides=few)
    with pytest.raises(flexmarket.NoSolutionError) as error:
        flexmarket.run("two-million-evs", overrides=few | {"market.max_rounds": 1})
    (first,) = traces(whole.figure("demand-by-round"), "round 1")
    assert first.y[:-1] == pytest.approx(error.value.results.system.demand_mw.to_numpy())
    assert first.y[:-1] != pytest.approx(whole.system.demand_mw.to_numpy())


@pytest.mark.parametrize("behaviour", ["competitive", "strategic"])
def test_bids_by_round_add_up_to_what_was_offered(behaviour):
    results = flexmarket.run(
        "bidders-30", overrides={"fleet.0.count": 5, "market.behaviour": behaviour}
    )
    lines = [trace.y for trace in results.figure("convergence").data if " no. " in trace.name]
    rounds = results.rounds
    assert len(lines) == 5
    assert sum(lines) * rounds.price.to_numpy() == pytest.approx(rounds.offered_mw.to_numpy())


@pytest.mark.parametrize(
    ("scenario", "overrides", "figure", "row"),
    [
        ("bidders-30", {"market.behaviour": "strategic"}, "bids", "mean bill"),
        ("hot-day", {"fleet.0.count": 20}, "temperatures", "off the set point"),
        ("two-million-evs", {"fleet.0.count": 50, "market.compare": []}, "bills", "mean finish"),
    ],
)
def test_a_kind_that_the_report_does_not_know_is_drawn_in_full(scenario, overrides, figure, row):
    known = flexmarket.run(scenario, overrides=overrides)
    fleets = {name: fleet | {"kind": "pump"} for name, fleet in known.summary["fleets"].items()}
    html = single.page_of(FinishedRun(known.summary | {"fleets": fleets}, known.tables)).html()
    assert f'<figure id="{figure}">' in html and row in html
    assert html == single.page_of(FinishedRun(known.summary, known.tables)).html()


def test_runs_in_advance_are_compared_by_round_with_or_without_a_slot_column(results):
    without = results.rounds.drop(columns=["slot", "time"], errors="ignore")
    runs = {
        name: FinishedRun(results.summary, results.tables | {"rounds": rounds})
        for name, rounds in (("without", without), ("with", without.assign(slot=0)))
    }
    lines = comparing.page_of(runs).charts["convergence"]().figure()["data"]
    assert [len(line["y"]) for line in lines] == [len(without)] * 2


def test_thinning_keeps_every_peak():
    values = np.random.default_rng(0).normal(size=35_041)
    values[100:4000] = np.nan
    values[[7, 20_000]] = (99, -99)
    kept = extremes(values)
    assert len(kept) <= MOST_POINTS + 2 and {0, 7, 20_000, 35_040} <= set(kept)


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_times_are_local_and_never_run_backwards(day, minutes):
    timeline = Timeline(pd.Timestamp(day, tz="Europe/Berlin"), minutes, 12 * 60 // minutes)
    clock = wall_clock(timeline)
    assert (np.diff(clock) > np.timedelta64(0)).all()
    assert clock[-1] == timeline.end.tz_localize(None)


def enlarged(results, slots, buses, fleets):
    """The same tables for a long run on a long feeder, with numbers that do not compress."""
    chance = np.random.default_rng(0)
    names = [f"fleet {number}" for number in range(fleets)]
    times = pd.date_range("2024-01-01", periods=slots, freq="30min", tz="Europe/Berlin")

    def table(name, **keys):
        count = len(next(iter(keys.values()), [0]))
        slot = np.repeat(np.arange(slots), count)
        numbers = results.tables[name].select_dtypes(float)
        columns = {key: chance.uniform(1, 2, len(slot)) for key in numbers}
        labels = {key: np.tile(values, slots) for key, values in keys.items()}
        return pd.DataFrame({"time": times[slot], "slot": slot} | columns | labels)

    bus = np.arange(buses)
    line = np.arange(buses - 1)
    few = line[:fleets]
    kind = np.full(buses - 1, "line", object)
    tables = {
        "system": table("system"),
        "buses": table("buses", bus=bus),
        "branches": table(
            "branches", branch=line, element=kind, from_bus=line // 2, to_bus=line + 1
        ),
        "generators": table("generators", generator=few, element=kind[: len(few)], bus=few),
        "fleets": table("fleets", fleet=np.array(names, object), bus=np.resize(few, fleets)),
        "devices": pd.DataFrame({"fleet": names, "payment": 1.0}),
    }
    summary = results.summary | {"compared": {}, "slot_minutes": 30}
    summary["fleets"] = dict.fromkeys(names, results.summary["fleets"]["evs"])
    return replace(results, summary=summary, tables=tables)


@pytest.mark.parametrize("size", [(17_568, 8, 7), (48, 1354, 2000)], ids=["a year", "wide"])
def test_the_page_stays_small(results, size):
    large = enlarged(results, *size)
    html = single.page_of(FinishedRun(large.summary, large.tables)).html()
    assert len(html.encode()) < 8e6 and "<li>The figure" not in html
    demand = json.loads(re.search(r'id="demand".*?json">(.*?)</script', html, re.DOTALL)[1])
    total = (large.buses.inflexible_mw + large.buses.flexible_mw).groupby(large.buses.slot).sum()
    (drawn,) = (trace["y"] for trace in demand["data"] if trace["name"] == "total, equilibrium")
    assert max(drawn) == pytest.approx(total.max())


def test_a_year_is_summed_up_by_hour_and_by_day(results):
    year = enlarged(results, 17_568, 8, 7)
    total = (year.buses.inflexible_mw + year.buses.flexible_mw).groupby(year.buses.time).sum()
    by_hour, by_day = (year.figure(name).data[0].y for name in ("average-day", "day-by-day"))
    assert by_hour[18] == pytest.approx(total[total.index.hour == 18].mean())
    assert by_day == pytest.approx(total.resample("D").max().to_numpy())
    assert year.figure("duration").data[0].y[[0, -1]] == pytest.approx([total.max(), total.min()])
    assert "average-day" not in results.figures()


def test_a_folders_devices_are_read_by_column(scenario_file, tmp_path, command, monkeypatch):
    flexmarket.run(scenario_file, tmp_path / "out", schedules=True, report=False)
    read = []
    read_row_group = pq.ParquetFile.read_row_group
    whole = pq.ParquetFile.read

    def by_group(file, group, columns):
        read.append(columns)
        return read_row_group(file, group, columns)

    def all_groups(file, columns):
        names = set(file.schema_arrow.names)
        assert "bill" not in names and names != {"fleet", "device", "slot", "power_kw"}
        return whole(file, columns)

    monkeypatch.setattr(pq.ParquetFile, "read_row_group", by_group)
    monkeypatch.setattr(pq.ParquetFile, "read", all_groups)
    assert command("report", tmp_path / "out").exit_code == 0
    assert "<li>The figure" not in (tmp_path / "out/report.html").read_text("utf-8")
    assert read and all(len(columns) == 2 for columns in read)


def test_a_figure_that_fails_does_not_cost_the_results(scenario_file, tmp_path, monkeypatch):
    monkeypatch.setitem(FIGURES, "map", lambda run: 1 / 0)
    assert flexmarket.run(scenario_file, tmp_path / "out").summary["converged"]
    html = (tmp_path / "out/report.html").read_text("utf-8")
    assert "could not be drawn: ZeroDivisionError" in html and '<figure id="flows">' in html
