"""A report opens with sentences that say what the tables say."""

import html
import re

import pytest

import flexmarket
from flexmarket.report import comparing, single
from flexmarket.report.findings import findings
from flexmarket.report.run import FinishedRun


def two_hours(**market):
    """One EV needs 1 MWh in either of two hours. The first has 3 MW of load, and the second 1."""
    ev = {"name": "cars", "kind": "ev", "count": 1, "energy_kwh": 1000, "power_kw": 1000}
    return {
        "currency": "€",
        "time": {"start": "2030-01-01 00:00", "slot_minutes": 60, "slots": 2},
        "demand": {"total_mw": [3, 1]},
        "market": {"kind": "tariff", "price": [100, 20]} | market,
        "fleet": [ev | {"arrival": "2030-01-01 00:00", "stay_h": 2}],
    }


def as_run(scenario, **overrides):
    results = flexmarket.run(scenario, overrides=overrides)
    return FinishedRun(results.summary, results.tables)


def opening(page):
    section = re.search(r'<section id="findings">(.*?)</section>', page.html(), re.DOTALL)[1]
    return [html.unescape(x).replace("\xa0", " ") for x in re.findall("<p>(.*)</p>", section)]


def test_the_findings_of_a_case_that_is_worked_by_hand():
    early = "without coordination"
    assert opening(single.page_of(as_run(two_hours(compare=["time-greedy"])))) == [
        f"The total cost is 340 €, 19.0% below the 420 € {early}, a saving of 80 €.",
        f"Demand peaks on 2030-01-01 00:00, at 3 MW, 25.0% below the 4 MW {early}.",
        f"The mean bill is 80 € lower for “cars” than {early}.",
        "The result is an equilibrium: by changing their schedules, all participants could save "
        "at most 0.0001% of the costs.",
    ]


def test_a_result_that_is_worse_than_its_baseline_says_so():
    scenario = two_hours(coordination="time-greedy", compare=["flat"])
    cost, peak, bills, trust = opening(single.page_of(as_run(scenario)))
    assert "a rise of 40 €" in cost and "above the 3.5 MW" in peak and "40 € higher" in bills
    assert trust.startswith("The result is not an exact equilibrium") and "19%" in trust


def test_two_runs_are_set_against_each_other():
    runs = {"before": as_run(two_hours(coordination="time-greedy")), "after": as_run(two_hours())}
    cost, peak, bills, *trust = opening(comparing.page_of(runs))
    assert cost == "In “after”, the total cost is 340 €, 19.0% below the 420 € in “before”."
    assert "25.0% below" in peak and "80 € lower" in bills and len(trust) == 1
    assert trust[0].startswith("In “before”, the less exact of the two")
    runs["after"] = as_run(two_hours(), currency="$")
    assert "do not compare" in opening(comparing.page_of(runs))[0]


def test_a_comparison_names_the_keys_that_differ_and_the_limit_that_breaks(tmp_path, command):
    scenario = two_hours() | {
        "grid": {"case": "create_kerber_dorfnetz", "power_flow": "ac"},
        "demand": {"total_mw": 0.05},
        "site": [{"name": "homes", "count": 57, "bus": "loads", "load_kw": 1}],
        "fleet": [],
    }
    for name, load_kw in (("light", 1), ("heavy", 7)):
        flexmarket.run(scenario, tmp_path / name, overrides={"site.homes.load_kw": load_kw})
    command("report", tmp_path / "light", tmp_path / "heavy", "--out", tmp_path / "both.html")
    page = (tmp_path / "both.html").read_text("utf-8").partition("<nav>")[0]
    assert "key site.homes.load_kw</th><td>1</td><td>7</td>" in page and "lowest voltage" in page
    assert "in “heavy”, the power flow breaks 1 limit (transformer 0-1 (branch 0)" in page
    assert "of 57 sites, 0 gain and 57 lose" in page


def test_the_line_that_binds_is_named():
    sentences = findings(as_run("pjm5", **{"market.gap": 1e-3}))
    assert len(sentences) == 5
    assert re.search("line 4-5 .* in every slot", sentences[2])


@pytest.mark.parametrize(
    ("scenario", "overrides", "expected"),
    [
        ("bidders-30", {}, "Customers cover the largest deficit, 10\xa0MW"),
        ("hot-day", {"fleet.0.count": 100, "market.supply_mw": 0.178}, "the supply limit raises"),
        ("street", {f"site.{n}.count": 2 for n in range(3)}, "of 6 sites, 6 gain and 0 lose"),
        (two_hours() | {"fleet": []}, {}, "The total cost is 320\xa0€."),
    ],
)
def test_every_market_has_three_to_five_findings(scenario, overrides, expected):
    sentences = findings(as_run(scenario, **overrides))
    assert 3 <= len(sentences) <= 5 and expected.lower() in " ".join(sentences).lower()


def test_many_fleets_are_added_up_by_kind():
    results = flexmarket.run("street", overrides={f"site.{n}.count": 2 for n in range(3)})
    figure = results.figure("demand")
    fleets = results.fleets
    assert "other fleets" not in {trace.name for trace in figure.data}
    (drawn,) = (
        trace.y for trace in figure.data if trace.name == "ev (3 fleets)" and trace.yaxis == "y"
    )
    evs = fleets[fleets.fleet.astype(str).str.startswith("evs")].groupby("slot").power_mw.sum()
    assert drawn[:-1] == pytest.approx(evs.to_numpy())
    assert "curtailment" not in results.figures()
