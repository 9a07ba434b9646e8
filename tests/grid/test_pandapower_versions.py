"""We use private parts of pandapower, so only the versions that the tests have run on may install.

`.ci/run` tries the lowest declared version and the newest admitted one. That covers every admitted
minor version only if there are at most two.
"""

import ast
import importlib
import inspect
import tomllib
from pathlib import Path

import pandapower as pp
import pytest
from packaging.requirements import Requirement
from packaging.version import Version

import flexmarket
from flexmarket.grid.bare import bare_net, run_dc
from nets import net_named

PROJECT = Path(__file__).parents[2] / "pyproject.toml"
TESTED_MINORS = {(3, 5)}
"""Add one only after the whole suite has passed on it."""
# The parameters that we pass to each private function, in their order.
CALLED = {
    ("pandapower.auxiliary", "_init_rundcpp_options"): (
        "net trafo_model trafo_loading recycle check_connectivity switch_rx_ratio trafo3w_losses"
    ),
    ("pandapower.powerflow", "_powerflow"): "net",
    ("pandapower.converter.pypower.from_ppc", "_from_ppc_bus"): "net ppc",
    ("pandapower.converter.pypower.from_ppc", "_from_ppc_gen"): "net ppc",
    ("pandapower.converter.pypower.from_ppc", "_from_ppc_branch"): "net ppc f_hz",
}


def admitted():
    declared = map(Requirement, tomllib.loads(PROJECT.read_text())["project"]["dependencies"])
    return next(each.specifier for each in declared if each.name == "pandapower")


def test_the_bounds_admit_only_tested_minor_versions():
    bounds = admitted()
    minors = {
        (major, minor)
        for major in range(10)
        for minor in range(30)
        if any(f"{major}.{minor}.{patch}" in bounds for patch in range(30))
    }
    assert minors == TESTED_MINORS
    assert len(minors) <= 2
    assert Version(pp.__version__) in bounds


def imports_from_pandapower():
    for path in Path(flexmarket.__file__).parent.rglob("*.py"):
        source = path.read_text("utf-8")
        nodes = ast.walk(ast.parse(source)) if "from pandapower" in source else ()
        for node in nodes:
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("pandapower"):
                yield from ((node.module, alias.name) for alias in node.names)


def test_all_that_we_import_is_there():
    imported = set(imports_from_pandapower())
    for module, name in imported:
        assert hasattr(importlib.import_module(module), name), f"{module} has no {name}"
    assert {(module, name) for module, name in imported if name.startswith("_")} == set(CALLED)


@pytest.mark.parametrize(("module", "name"), CALLED)
def test_private_functions_take_what_we_give(module, name):
    parameters = inspect.signature(getattr(importlib.import_module(module), name)).parameters
    given = CALLED[module, name].split()
    assert list(parameters)[: len(given)] == given


@pytest.mark.filterwarnings("ignore:::pandapower")
def test_a_power_flow_leaves_the_private_tables_that_we_read():
    net = bare_net(net_named("medley"), slacks_share=False)
    run_dc(net)
    read = "baseMVA bus gen branch branch_is ref ref_gens pv pq Bbus Bf Pbusinj Pfinj"
    assert set(read.split()) <= set(net._ppc["internal"])
    assert {"line", "trafo", "trafo3w", "impedance"} <= set(net._pd2ppc_lookups["branch"])
    assert len(net._pd2ppc_lookups["bus"]) > net.bus.index.max()
    assert net._options["numba"] is False
