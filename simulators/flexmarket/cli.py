"""The `flexmarket` command. Heavy libraries are imported only by the commands that need them."""

from __future__ import annotations

import gc
import json
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Annotated

import typer

from flexmarket import terminal, working_folder
from flexmarket.errors import FlexmarketError, InputError, NoSolutionError, suggest
from flexmarket.examples import builtin_scenarios, builtin_scripts, companions

if TYPE_CHECKING:
    from flexmarket.scenario.build import RunBuilder

# A run makes millions of short-lived lists and hardly any cycles, so it seldom looks for those.
OBJECTS_PER_COLLECTION = 100_000
LARGE_BLOCK_BYTES = 16_000_000

app = typer.Typer(
    help="Find out what EVs, batteries and heat pumps do to electricity prices and to the grid. "
    "To begin, try: flexmarket run pjm5",
    epilog="The exit status is 0 for success, 2 for bad input, 3 if there is no feasible solution "
    "or the run did not converge, and 1 for any other failure.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Scenario = Annotated[str, typer.Argument(help="A TOML file, or a built-in scenario's name.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Override a key of the scenario, as in market.gap=1e-4. It may be repeated.",
    ),
]
Quiet = Annotated[bool, typer.Option("--quiet", help="Print nothing but errors.")]


@app.command()
def run(
    scenario: Scenario,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The results folder. The default is results/NAME."),
    ] = None,
    assignments: Assignments = None,
    schedules: Annotated[
        bool, typer.Option("--schedules", help="Also write every device's schedule.")
    ] = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue a receding run that was interrupted.")
    ] = False,
    no_report: Annotated[
        bool, typer.Option("--no-report", help="Do not write report.html.")
    ] = False,
    quiet: Quiet = False,
) -> None:
    """Run a scenario through mosaik, and write its results folder."""
    with _exit_status():
        with terminal.Progress(quiet) as progress:
            with _loading_libraries():
                from flexmarket.cosim.world import Job, simulate
                from flexmarket.results import wording
                from flexmarket.results.folder import read_summary

            builder = _read(scenario, assignments)
            out = out or Path("results") / _folder_name(builder.top.name)
            progress.slots = builder.timeline.slots
            job = Job(
                builder,
                out,
                schedules=schedules,
                report=not no_report,
                resume=resume,
                on_round=progress.on_round,
                on_slot=progress.on_slot,
            )
            folder = simulate(job)
        # Otherwise the interpreter would search all that the run has loaded, before it exits.
        gc.freeze()
        summary = read_summary(folder)
        if not quiet:
            terminal.show_table(summary["name"], wording.comparison(summary))
            for remark in wording.remarks(summary, builder.timeline):
                terminal.say(remark)
            terminal.say(f"Results are in {folder} ({summary['seconds']['total']:.1f} s).")
        if not summary["converged"]:
            raise NoSolutionError(f"{wording.why_unconverged(summary)} See {folder}.")


@app.command()
def check(scenario: Scenario, assignments: Assignments = None) -> None:
    """Read a scenario and its files without running it, and list every fault."""
    with _exit_status():
        for heading, lines in _read(scenario, assignments).describe():
            terminal.say("\n  ".join([heading, *lines]))
        terminal.say("No faults found.")


@app.command()
def report(
    folders: Annotated[
        list[Path],
        typer.Argument(metavar="DIR...", help="One folder to draw, or several runs to compare."),
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The page to write. The default is DIR/report.html, or comparison.html for "
            "several runs.",
        ),
    ] = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also export the tables as CSV.")
    ] = None,
) -> None:
    """Draw a folder's report again, or compare several runs."""
    with _exit_status():
        with _loading_libraries():
            from flexmarket.report.folders import write_report_of

        terminal.say(f"The report is {write_report_of(folders, out, csv)}.")
        if csv:
            terminal.say(f"The tables are in {csv}.")


@app.command()
def examples(
    name: Annotated[
        str | None, typer.Argument(help="The example to copy. Without it, all are listed.")
    ] = None,
    folder: Annotated[
        Path | None, typer.Argument(metavar="[DIR]", help="The folder to copy it into.")
    ] = None,
) -> None:
    """List the built-in scenarios and scripts, or copy one out to edit."""
    known = builtin_scenarios() | builtin_scripts()
    with _exit_status():
        if name is None:
            _list_examples(known)
        elif name not in known:
            raise InputError(f"{name}: there is no such example; {suggest(name, known)}")
        elif folder is None:
            raise InputError(f"{name}: say where to copy it: flexmarket examples {name} DIR")
        else:
            _copy_example(known[name], folder)


def _list_examples(known: dict[str, Path]) -> None:
    width = max(len(name) for name in known)
    for name, path in known.items():
        first_line = path.read_text("utf-8").partition("\n")[0].strip('#" ')
        terminal.say(f"{name:<{width}}  {first_line}")


def _copy_example(source: Path, folder: Path) -> None:
    """Copy it with the files that it needs, but never over a file that exists."""
    is_scenario = source.suffix == ".toml"
    target = folder / ("scenario.toml" if is_scenario else source.name)
    copies = {target: source} | {folder / path.name: path for path in companions(source)}
    for copy in copies:
        if copy.exists():
            raise InputError(f"{copy}: exists already; choose another folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for copy, original in copies.items():
            shutil.copyfile(original, copy)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}; choose another folder") from None
    command = "flexmarket run" if is_scenario else "python"
    terminal.say(f"Copied. Edit it, then: {command} {target}")


@app.command()
def sweep(
    scenario: Scenario,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=V1,V2,...", help="A key and the values to try. It may be repeated."
        ),
    ] = None,
    seeds: Annotated[
        str | None,
        typer.Option(
            metavar="N|S1,S2,...",
            help="Repeat each run with the seeds 0 to N-1, or with those listed.",
        ),
    ] = None,
    assignments: Assignments = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The sweep's folder. The default is results/NAME-sweep."),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS",
            help="The address of your own Dask scheduler. Without it, the runs use this machine.",
        ),
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            help="The number of local processes. The default is one for each core, and at most "
            "one for each run.",
        ),
    ] = None,
    quiet: Quiet = False,
) -> None:
    """Run a scenario for every combination of some keys' values, and write one table."""
    with _exit_status(to_go_on="give the same command again"):
        with _loading_libraries():
            from flexmarket.sweep.axes import read_axes
            from flexmarket.sweep.command import run_command
            from flexmarket.sweep.plan import SweepPlan

        fixed = _overrides(assignments)
        plan = SweepPlan(scenario, read_axes(vary or [], seeds, fixed), fixed)
        out = out or Path("results") / f"{_folder_name(plan.name)}-sweep"
        run_command(plan, out, scheduler, workers, quiet)


@app.command()
def capacity(
    scenario: Scenario,
    vary: Annotated[
        str,
        typer.Option(metavar="KEY", help="The key whose value is raised, as in fleet.evs.count."),
    ],
    up_to: Annotated[float, typer.Option(metavar="VALUE", help="The highest value to try.")],
    seeds: Annotated[
        int,
        typer.Option(
            metavar="N",
            help="The number of random placements of the devices. Their seeds count up from the "
            "scenario's.",
        ),
    ] = 5,
    curtailment: Annotated[
        float,
        typer.Option(
            metavar="SHARE", help="The share of the PV energy that coordination may curtail."
        ),
    ] = 0.0,
    assignments: Assignments = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="The results folder. The default is results/NAME-capacity."
        ),
    ] = None,
    quiet: Quiet = False,
) -> None:
    """Find how many devices the grid takes, without and with coordination."""
    with _exit_status(to_go_on="give the same command again"):
        with _loading_libraries():
            from flexmarket.capacity.command import run_command
            from flexmarket.capacity.study import Study

        study = Study(scenario, vary, up_to, seeds, curtailment, _overrides(assignments))
        out = out or Path("results") / f"{_folder_name(study.name)}-capacity"
        run_command(study, out, quiet)


@app.command()
def schema(
    out: Annotated[Path, typer.Argument(metavar="FILE", help="The file to write.")] = Path(
        "scenario.schema.json"
    ),
) -> None:
    """Write the JSON Schema with which an editor completes and checks scenario files."""
    with _exit_status():
        from flexmarket.scenario.schema.json_schema import json_schema

        try:
            with out.open("x", encoding="utf-8") as file:
                json.dump(json_schema(), file, indent=1, ensure_ascii=False)
        except OSError as error:
            raise InputError(f"{out}: {error.strerror}; choose another file") from None
        terminal.say(f"Written. Begin a scenario file with this line: #:schema {out.as_posix()}")


def _overrides(assignments: list[str] | None) -> dict[str, object]:
    """The keys and values that --set gives."""
    from flexmarket.scenario.documents.document import parse_assignment

    return dict(parse_assignment(text) for text in assignments or [])


def _read(scenario: str, assignments: list[str] | None) -> RunBuilder:
    with _loading_libraries():
        from flexmarket.scenario.build import RunBuilder

        builder = RunBuilder(scenario, _overrides(assignments))
        if "grid" in builder.document.content:
            _import_pandapower()

    return builder.check()


def _import_pandapower() -> None:
    """Import pandapower without the parts that no run needs, which saves a tenth of a small run.

    pandapower imports all of its parts at once. For that moment, `sys.modules` has stand-ins for
    some of them, and None for its optional libraries, which makes them look uninstalled.
    """
    optional_libraries = ("matplotlib", "seaborn", "plotly", "polars")
    rare_parts = ("estimation", "grid_equivalents", "shortcircuit", "timeseries")
    stand_ins: dict[str, ModuleType | None] = {}
    for name in optional_libraries:
        if name not in sys.modules:
            stand_ins[name] = None
    for name in ("openpyxl", *(f"pandapower.{part}" for part in rare_parts)):
        if name not in sys.modules:
            stand_ins[name] = _ImportedOnUse(name)

    sys.modules.update(stand_ins)  # type: ignore[arg-type]
    try:
        import pandapower
    finally:
        for name, stand_in in stand_ins.items():
            if sys.modules[name] is stand_in:
                del sys.modules[name]
    # A real import would also have made each part an attribute of the package.
    for part in rare_parts:
        vars(pandapower).setdefault(part, stand_ins.get(f"pandapower.{part}"))


class _ImportedOnUse(ModuleType):
    """Stands in for a module, and imports it when one of its attributes is asked for."""

    def __getattr__(self, attribute: str) -> object:
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return getattr(import_module(self.__name__), attribute)


def _folder_name(name: str) -> str:
    """A scenario's name is text, never a path."""
    return re.sub(r"[^\w.-]+", "-", name).strip(".-")[:60] or "run"


@contextmanager
def _loading_libraries() -> Iterator[None]:
    """Pause the garbage collector. Imports make a million objects, which take a second to scan."""
    working_folder.ignore_numba_cache_setting()
    gc.disable()
    # Freeing one large block makes Linux's allocator (glibc) keep smaller ones for reuse, instead
    # of asking the system for fresh memory for each array.
    bytes(LARGE_BLOCK_BYTES)
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(OBJECTS_PER_COLLECTION)
        gc.enable()


@contextmanager
def _exit_status(to_go_on: str = "run it again with --resume") -> Iterator[None]:
    """Print an error as a message, and end with its exit status."""
    try:
        yield
    except FlexmarketError as error:
        terminal.complain(str(error))
        raise typer.Exit(error.exit_status) from None
    except MemoryError:
        terminal.complain("This machine's memory is too small; use fewer devices or slots.")
        raise typer.Exit(InputError.exit_status) from None
    except KeyboardInterrupt:
        terminal.complain(f"Interrupted. To go on, {to_go_on}.")
        raise typer.Exit(130) from None
