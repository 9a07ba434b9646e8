"""Each release's scenario files give its figures, tables and summary keys.

Together they use every market, scheme, device kind and event of the releases. The keys for other
processes are tested with the sockets. The stored files are never written anew.

`nodal-shortage` has no stored prices, because the first release's rose above `shortage_price`.
"""

import shutil

import pytest
from released import (
    assert_has_figures,
    assert_keeps,
    column_types,
    define_users_kinds,
    examples,
    key_types,
    read_json,
    release_of,
)

import flexmarket


def as_the_release_took_it(scenario, tmp_path):
    """The releases gave a stay that began before the run its energy in proportion to its time.

    That was wrong, since the car was full by then. So that row is written as they understood it.
    """
    if scenario.stem != "tariff-from-files":
        return scenario
    folder = shutil.copytree(scenario.parent, tmp_path / "scenarios")
    log = (folder / "log.csv").read_text("utf-8")
    (folder / "log.csv").write_text(log.replace("14:00;22:00;200,0", "17:00;22:00;125,0"), "utf-8")
    return folder / scenario.name


@pytest.mark.parametrize("scenario", examples("scenarios/*.toml"))
def test_a_scenario_gives_the_released_figures_columns_and_keys(scenario, tmp_path):
    define_users_kinds(scenario)
    expected = read_json(release_of(scenario) / f"expected/{scenario.stem}.json")
    results = flexmarket.run(as_the_release_took_it(scenario, tmp_path), schedules=True)
    assert_has_figures(results, expected)
    assert_keeps(key_types(results.summary), expected["summary_keys"], "summary")
    for table, columns in expected["columns"].items():
        assert_keeps(column_types(results.tables[table]), columns, table)
    assert set(expected["figures"]) <= set(results.figures())
