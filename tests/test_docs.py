"""The manual's examples run, its links lead somewhere, and its reference is that of the code."""

import json
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

import flexmarket
import generate
from draw import run_study
from flexmarket.devices import KINDS
from flexmarket.results.meanings import DEVICE_VALUE, meanings
from studies import days_of_evs

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *DOCS.rglob("*.md")]}
GALLERY = sorted((DOCS / "gallery").glob("*.md"))
FIRST_STUDY = DOCS / "tutorial/first-study.md"
NUMBER = r"\d+(?:\.\d+)?"


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [page for page in sorted(PAGES) if blocks(PAGES[page], "python") and page not in GALLERY],
    ids=lambda page: page.stem,
)
def test_examples_run(page, tmp_path, monkeypatch, command, capsys):
    monkeypatch.chdir(tmp_path)
    text = PAGES[page]
    if page == FIRST_STUDY:
        files = blocks(text, "csv") + blocks(text, "toml")
        for name, content in zip(("demand.csv", "log.csv", "town.toml"), files, strict=True):
            Path(name).write_text(content, "utf-8")
        for line in "".join(blocks(text, "sh")).splitlines():
            assert command(*shlex.split(line)[1:]).exit_code == 0, line
    names = {}
    for code in blocks(text, "python"):
        exec(code, names)
    assert capsys.readouterr().out or list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("page", GALLERY, ids=lambda page: page.stem)
def test_a_study_of_the_gallery_prints_what_its_page_says(page):
    (printed, figure) = run_study(page)
    (stated,) = blocks(PAGES[page], "text")
    assert figure.data and re.sub(NUMBER, "", printed) == re.sub(NUMBER, "", stated)
    found, expected = (list(map(float, re.findall(NUMBER, x))) for x in (printed, stated))
    assert found == pytest.approx(expected, rel=0.02)


def test_links_lead_to_files_and_headings():
    for page, text in PAGES.items():
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            linked = (page.parent / target).resolve() if target else page
            assert linked.exists(), (page.name, target)
            headings = re.findall(r"^#+ (.*)", PAGES.get(linked, ""), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
            assert not anchor or anchor in slugs, (page.name, target, anchor)


def test_the_index_lists_every_page():
    listed = {DOCS / x for x in re.findall(r"\]\((\S+\.md)\)", PAGES[DOCS / "index.md"])}
    assert listed == set(PAGES) - {ROOT / "README.md", DOCS / "index.md"}


def test_the_generated_reference_is_up_to_date():
    for name, text in generate.pages().items():
        stored = (generate.REFERENCE / name).read_text("utf-8")
        assert stored == text, f"{name} is stale; run: python docs/tools/generate.py"


def test_the_json_schema_takes_every_example_and_finds_mistakes(command, tmp_path):
    path = tmp_path / "schema.json"
    assert command("schema", path).exit_code == 0
    assert command("schema", path).exit_code == 2
    schema = json.loads(path.read_text("utf-8"))
    Draft202012Validator.check_schema(schema)
    validator = Draft202012Validator(schema)
    texts = [path.read_text("utf-8") for path in (ROOT / "scenarios").rglob("*.toml")]
    texts += [text for page in [*GALLERY, FIRST_STUDY] for text in blocks(PAGES[page], "toml")]
    for text in texts:
        validator.validate(tomllib.loads(text))
    right = blocks(PAGES[FIRST_STUDY], "toml")[0]
    for old, new in [
        ("power_kw = 11", "power_kW = 11"),
        ("power_kw = 11", "power_kw = -11"),
        ("power_kw = 11", "power_kw = { mean = 11, std = 1 }"),
        ("count = 5000", "count = 0"),
        ('kind = "price-curve"', 'kind = "nodal"'),
        ("slots = 48", ""),
    ]:
        assert not validator.is_valid(tomllib.loads(right.replace(old, new))), new


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    for module in ("myst_parser", "furo", "sphinx-mathjax-offline"):
        pytest.importorskip(module, reason="the extra `docs` is not installed")
    folder = tmp_path_factory.mktemp("site")
    subprocess.run([sys.executable, "-m", "sphinx", "-W", "-q", DOCS, folder], check=True)
    return folder


@pytest.mark.slow
def test_equations_and_search_work_without_a_network(site, browser):
    page = browser.new_page()
    trouble = []
    page.on("pageerror", lambda error: trouble.append(str(error)))
    page.on("request", lambda sent: sent.url.startswith("file:") or trouble.append(sent.url))
    for path in (site / "models").glob("*.html"):
        if 'class="math' in path.read_text("utf-8"):
            page.goto(path.as_uri())
            page.wait_for_selector("mjx-container")
            assert not page.locator("mjx-merror").count(), path.name
    page.goto(f"{(site / 'search.html').as_uri()}?q=uplift")
    page.wait_for_selector("#search-results a[href*='commitment.html']")
    assert not trouble


@pytest.mark.parametrize(
    ("scenario", "overrides"),
    [
        (
            "feeder-33",
            {
                "time.slots": 8,
                "time.slot_minutes": 180,
                "market.compare": ["flat"],
                "receding.window_slots": 8,
                "receding.every_slots": 8,
            },
        ),
        (days_of_evs("2024-06-03 12:00", 24), {}),
        ("hot-day", {"fleet.0.count": 9}),
        ("bidders-30", {}),
        ("street", {f"site.{number}.count": 1 for number in range(3)}),
        ("cold-day", {"fleet.0.count": 5, "fleet.1.count": 5}),
        ("single-valley", {"time.slots": 48, "time.slot_minutes": 15}),
    ],
)
def test_every_table_column_and_summary_key_has_a_meaning(scenario, overrides):
    results = flexmarket.run(scenario, overrides=overrides, schedules=True)
    summary = results.summary
    known = meanings()
    values = {each.name for kind in KINDS.values() for each in kind.parameters}
    assert set(results.tables) <= set(known)
    for table in results.tables:
        for column, meaning in results.describe(table).items():
            assert meaning and (meaning != DEVICE_VALUE or column in values), (table, column)
    assert set(summary) <= set(known["summary"])
    for part in ("fleets", "sites"):
        keys = {key for each in summary.get(part, {}).values() for key in each}
        assert keys <= set(known[f"summary.{part}"])
