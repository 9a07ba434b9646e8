"""After an upgrade, no kernel of the old version runs, wherever the cache lies."""

import ast
import importlib
import inspect
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core.dispatcher import Dispatcher

from flexmarket.kernel_sources import PACKAGE, sources_of

# Small kernels stand in for the package's own, which take long to compile.
FILES = {
    "rates.py": "FEE = 10\n",
    "tariffs.py": "from flexmarket.rates import FEE\n\nDOUBLE_FEE = 2 * FEE\n",
    "energy.py": """
from numba import njit

@njit(cache=True)
def energy(power):
    return 3 * power
""",
    "billing.py": """
from numba import njit, vectorize
from flexmarket import (
    energy,
)
from flexmarket.tariffs import DOUBLE_FEE

@njit(cache=True)
def bill(power):
    return energy.energy(power) + DOUBLE_FEE

@vectorize(cache=True)
def with_fee(cost):
    return cost + DOUBLE_FEE
""",
}
BILL = """
from flexmarket.billing import bill, with_fee
print(bill(1), with_fee(1), len(bill.stats.cache_hits), bill.stats.cache_path, sep="\\n")
"""
USERS_KERNEL = """
import numba

@numba.njit(cache=True)
def own(x):
    return x + 1

own(1)
print(own.stats.cache_path, len(own.stats.cache_hits), sep="\\n")
"""


class Installation:
    """A copy of the package, with a home folder of its own."""

    def __init__(self, folder):
        self.folder = folder
        self.package = folder / "site" / "flexmarket"
        shutil.copytree(PACKAGE, self.package, ignore=shutil.ignore_patterns("__pycache__"))
        for name, text in FILES.items():
            (self.package / name).write_text(text)
        inherited = {
            name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")
        }
        self.environment = inherited | {
            "PYTHONPATH": str(self.package.parent),
            "PYTHONDONTWRITEBYTECODE": "1",
            "XDG_CACHE_HOME": str(folder / "home"),
        }

    def make_read_only(self):
        """Permissions do not stop root, so a file stands where the cache would need a folder."""
        (self.package / "__pycache__").touch()

    def edit(self, name, old, new):
        """Change a file, but not its time, as unpacking an archive may."""
        path = self.package / name
        before = path.stat()
        assert old in path.read_text("utf-8")
        path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    def python(self, *arguments):
        command = [sys.executable, *arguments]
        output = subprocess.check_output(command, env=self.environment, cwd=self.folder, text=True)
        return output.splitlines()


@pytest.fixture
def installed(tmp_path):
    return Installation(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("place", ["site", "given", "home"])
def test_kernels_are_compiled_again_if_and_only_if_their_sources_change(installed, place):
    if place == "given":
        installed.environment["NUMBA_CACHE_DIR"] = str(installed.folder / "given")
    if place == "home":
        installed.make_read_only()
    *figures, cache = installed.python("-c", BILL)
    assert figures == ["23", "21", "0"]
    assert Path(cache).is_relative_to(installed.folder / place)

    installed.edit("cli.py", "LARGE_BLOCK_BYTES", "BIG_BLOCK_BYTES")
    assert installed.python("-c", BILL) == ["23", "21", "1", cache]
    installed.edit("energy.py", "3 *", "4 *")
    assert installed.python("-c", BILL) == ["24", "21", "0", cache]
    installed.edit("rates.py", "10", "20")
    assert installed.python("-c", BILL) == ["44", "41", "0", cache]


@pytest.mark.slow
@pytest.mark.parametrize("locators", ["", "InTreeCacheLocator"])
def test_it_holds_if_the_user_has_loaded_numba_or_chosen_its_locators(installed, locators):
    installed.environment["NUMBA_CACHE_LOCATOR_CLASSES"] = locators
    assert installed.python("-c", f"import numba{BILL}")[0] == "23"
    installed.edit("rates.py", "10", "20")
    assert installed.python("-c", f"import numba{BILL}")[0] == "43"


@pytest.mark.slow
def test_a_process_from_before_the_upgrade_leaves_no_kernel_for_later_ones(installed):
    upgrade_meanwhile = """
import pathlib, time, flexmarket.rates
time.sleep(0.1)  # the clock of files is coarse
pathlib.Path(flexmarket.rates.__file__).write_text("FEE = 20")
"""
    assert installed.python("-c", upgrade_meanwhile + BILL)[0] == "23"
    assert installed.python("-c", BILL)[0] == "43"


@pytest.mark.slow
def test_the_users_own_kernels_keep_their_cache(installed):
    installed.make_read_only()
    (installed.folder / "own.py").write_text(USERS_KERNEL)
    cache = str(installed.folder / "__pycache__")
    assert installed.python("-c", "import own") == [cache, "0"]
    assert installed.python("-c", "import flexmarket.billing, own") == [cache, "1"]


def kernel_modules():
    for path in PACKAGE.rglob("*.py"):
        text = path.read_text("utf-8")
        if "builtin" not in path.parts and ("from numba import" in text or "@kernel" in text):
            parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
            yield importlib.import_module(".".join(parts))


def modules_imported_by(path):
    """From the file's syntax tree: the imports that are carried out when the file is loaded."""
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    waiting = list(ast.parse(path.read_text("utf-8")).body)
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield module
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            waiting += node.orelse
        elif not isinstance(node, ast.FunctionDef):
            waiting += ast.iter_child_nodes(node)


def test_the_key_of_each_kernel_covers_all_that_its_file_imports():
    modules = list(kernel_modules())
    assert modules
    sources = {path for module in modules for path in sources_of(Path(module.__file__))}
    for path in sources:
        names = [name for name in modules_imported_by(path) if name.startswith("flexmarket")]
        imported = {Path(sys.modules[name].__file__) for name in names if name in sys.modules}
        assert imported <= sources_of(path).keys(), path
    assert not [path for path in sources if path.parent.name in ("report", "readers", "scenario")]


def test_each_cached_kernel_is_stored_under_that_key():
    kernels = {
        kernel
        for module in kernel_modules()
        for _, kernel in inspect.getmembers(module, lambda each: isinstance(each, Dispatcher))
        if kernel.stats.cache_path
    }
    assert kernels
    assert {type(kernel._cache._impl.locator).__name__ for kernel in kernels} == {"KernelLocator"}
