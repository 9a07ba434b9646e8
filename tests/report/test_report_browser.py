"""In headless Chromium the charts draw, with no console error and no network request."""

import pytest

import flexmarket
from flexmarket.report.figures import FIGURES
from stored_sweeps import write_sweep

NAME = "</script><b>%{x}$a$&amp;"
PV = {"name": "pv", "kind": "pv", "bus": 2, "count": 5, "power_kw": 4, "profile": 0.5}
# A negative price makes it curtail.
PV |= {"tariff": {"price": -5}}
SMALL = {
    "pjm5-week": {"time.slots": 24, "event.0.time": "2019-01-15 20:00", "market.compare": []}
    | {"receding.every_slots": 12, "name": NAME, "fleet.0.name": NAME}
    | {f"fleet.{number}.count": 50 for number in range(4)},
    "feeder-cigre-lv": {"time.slots": 6, "time.slot_minutes": 240, "market.compare": []}
    | {"fleet.0.count": 10},
    "hot-day": {"fleet.0.count": 100, "market.supply_mw": 0.178},
    "market-power-one": {"time.slots": 3, "market.deficit_mw": [10, 0, -4]},
    "bidders-30": {},
    "depot": {"time.slots": 42, "time.slot_minutes": 720, "fleet.0.count": 1}
    | {"fleet.0.departure": "23:00", "fleet.0.energy_kwh": 1, "receding.every_slots": 42},
    "unit-commitment": {"grid.generator.8.fuel": NAME, "market.commitment_gap": 0.02},
    "street": {f"site.{number}.count": 3 for number in range(3)},
    "cold-day": {"market.compare": [], "fleet.0.count": 20, "fleet.1": PV},
    "two-million-evs": {"fleet.0.count": 100, "market.compare": []},
    "broadcast-mixed-tasks": {"time.slots": 96, "time.slot_minutes": 15},
    "single-valley": {"time.slots": 48, "time.slot_minutes": 15},
}


def check(browser, path):
    """The page's figures, and all the text in them."""
    page = browser.new_page(viewport={"width": 380, "height": 800})
    trouble = []
    page.on("console", lambda message: trouble.append(message.text))
    page.on("pageerror", lambda error: trouble.append(str(error)))
    page.on("request", lambda sent: sent.url == path.as_uri() or trouble.append(sent.url))
    page.goto(path.as_uri())
    page.wait_for_selector("body[data-drawn]", timeout=120_000)
    marks = page.evaluate(
        """Object.fromEntries([...document.querySelectorAll("figure")].map(
            (each) => [each.id, each.querySelectorAll(".trace path, .hm image").length]))"""
    )
    assert not trouble and marks and all(marks.values()), (path, trouble, marks)
    assert page.evaluate("document.documentElement.scrollWidth") <= 380
    assert not page.get_by_text("could not be drawn").count()
    texts = page.locator("h1, .legendtext, .ytick text, .ytitle").all_text_contents()
    page.close()
    return set(marks), texts


@pytest.mark.slow
def test_every_figure_draws_and_names_stay_text(browser, tmp_path, command):
    drawn = set()
    texts = {}
    for name, overrides in SMALL.items():
        results = flexmarket.run(name, tmp_path / name, overrides=overrides)
        figures, texts[name] = check(browser, tmp_path / name / "report.html")
        # plotly's own classes refuse a property that plotly.js would silently ignore.
        assert figures == {name for name in results.figures() if results.figure(name).data}
        drawn |= figures
    assert drawn == set(FIGURES)
    ties = flexmarket.open_results(tmp_path / "feeder-cigre-lv").ties
    assert ties[["from_bus", "to_bus"]].to_numpy().tolist() == [[0, 1], [0, 20], [0, 23]]
    assert texts["pjm5-week"].count(NAME) >= 4

    command("report", *(tmp_path / name for name in SMALL), "--out", tmp_path / "all.html")
    assert {"cost", "demand", "prices", "bills"} <= check(browser, tmp_path / "all.html")[0]
    command("report", write_sweep(tmp_path / "sweep", NAME))
    assert f"Mean bill, {NAME}" in check(browser, tmp_path / "sweep/report.html")[1]


def test_a_hosting_capacity_draws_and_names_stay_text(browser, tmp_path):
    overrides = {"name": NAME, "fleet.0.name": NAME}
    key = f"fleet.{NAME}.count"
    flexmarket.hosting_capacity(
        "hosting-capacity", key, 16, seeds=2, overrides=overrides, out=tmp_path
    )
    figures, texts = check(browser, tmp_path / "report.html")
    assert figures == {"capacity", "limits", "trials"} and NAME in texts
