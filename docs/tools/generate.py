"""Write the pages of the reference that come from the code: python docs/tools/generate.py"""

import ast
import inspect
import json
import re
import textwrap
import tomllib
from pathlib import Path

import typer

import flexmarket
from flexmarket.cli import app
from flexmarket.cosim import fleets, grid, market, results
from flexmarket.cosim.standalone import StandaloneFleets
from flexmarket.devices.parameters import Parameter
from flexmarket.results.meanings import meanings
from flexmarket.scenario import schema
from flexmarket.scenario.schema.devices import FLEETS, PlacedFleet
from flexmarket.scenario.schema.json_schema import json_schema
from flexmarket.scenario.schema.receding import Event
from mosaik_components.flexmarket import connect_fleets

REFERENCE = Path(__file__).parents[1] / "reference"
NOTICE = "<!-- Generated from the code by docs/tools/generate.py. Do not edit. -->"
_BOUNDS = {
    "minimum": "at least",
    "exclusiveMinimum": "above",
    "maximum": "at most",
    "exclusiveMaximum": "below",
}
_TYPES = {
    "string": "text",
    "integer": "whole number",
    "boolean": "true or false",
    "array": "list",
    "object": "table",
}


def pages():
    """The text of each generated file, by its name."""
    texts = {
        "keys.md": _keys(),
        "columns.md": _columns(),
        "attributes.md": _attributes(),
        "api.md": _api(),
        "command.md": _command(),
    }
    found = {name: "\n\n".join([NOTICE, *blocks]) + "\n" for name, blocks in texts.items()}
    return found | {"scenario.schema.json": json.dumps(json_schema(), indent=1, ensure_ascii=False)}


def _table(header, rows):
    lines = []
    for row in [header, ["---"] * len(header), *rows]:
        cells = [cell.replace("|", "&#124;") for cell in row]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def _code(names):
    return ", ".join(f"`{name}`" for name in names)


def _keys():
    whole = json_schema()
    parts = whole["$defs"] | {"Scenario": whole}

    def key_table(table, described_in, without):
        """The keys of a class of the schema, as the JSON Schema of `described_in` has them."""
        properties = parts[described_in.__name__]["properties"]
        rows = [
            _key_row(name, field, properties[name])
            for name, field in table.model_fields.items()
            if name in properties and name not in without
        ]
        return _table(["Key", "Takes", "Default", "Meaning"], rows)

    def section(heading, table, without=()):
        return [heading, _about(table), key_table(table, table, without)]

    def shared(base, subclass):
        """The keys of a base class. The JSON Schema has them only in its subclasses."""
        return key_table(base, subclass, without=["kind"])

    yield "# Scenario keys"
    yield (
        "This page lists every key of a scenario. Keys in bold are required. "
        "[Writing a scenario](scenario.md) explains a [series](scenario.md#series) and a "
        "[device value](scenario.md#device-values), and how an editor can check these keys."
    )
    yield from section("## The top level", flexmarket.Scenario)
    plain = {
        "## `[time]`": schema.Time,
        "## `[grid]`": schema.Grid,
        "## `[[grid.generator]]`": schema.Generator,
        "## `[[feeder]]`": schema.Feeder,
        "## `[demand]`": schema.Demand,
        "## `[weather]`": schema.Weather,
    }
    for heading, table in plain.items():
        yield from section(heading, table)
    yield "## `[market]`"
    yield "Every market has the required key `kind`, and these keys."
    yield shared(schema.Market, schema.TariffMarket)
    for kind, table in schema.MARKETS.items():
        common = [x for x in schema.Market.model_fields if x not in table.__annotations__]
        yield from section(f"### Market `{kind}`", table, [*common, "kind"])
    yield from section("### `[[market.reserve_offer]]`", schema.ReserveOffer)
    yield from section("### A commitment file", schema.CommitmentFile)
    yield "## `[[fleet]]`"
    yield (
        "Every fleet has the required key `kind`, and these keys. Its size comes from `count`, "
        "`file` or `per_site`. A required device value may also be a column of the file."
    )
    yield shared(PlacedFleet, flexmarket.EV)
    for kind, table in FLEETS.items():
        yield from section(f"### Fleet `{kind}`", table, PlacedFleet.model_fields)
    yield from section("## `[[site]]`", schema.Site)
    yield from section("## `tariff`", schema.Tariff)
    yield from section("## `[receding]`", schema.Receding)
    yield "## `[[event]]`"
    yield "Every event has the required key `kind`, and one of these two keys."
    yield shared(Event, schema.GeneratorTrip)
    for kind, table in schema.EVENTS.items():
        yield from section(f"### Event `{kind}`", table, ["kind", "time", "rate_per_day"])
    yield from section("## `[mosaik]`", schema.Mosaik)
    yield "## Series and tables in files"
    yield from section("### A series in a file", schema.SeriesFile)
    yield from section("### A series of values", schema.SeriesValues)
    yield from section("### A series with times", schema.SeriesTimes)
    yield from section(
        "### `demand.by_bus`", schema.ByBus, set(schema.SeriesFile.model_fields) - {"column"}
    )
    yield "It also takes the other keys of a series in a file."


def _about(table):
    """The first paragraph of a class's docstring, without the table's name at its start."""
    paragraph = inspect.getdoc(table).split("\n\n")[0]
    about = re.sub(r"^`\[+[\w.]+\]+`(: | (?=for))", "", paragraph)
    about = about[0].upper() + about[1:]
    if table.__name__ in flexmarket.__all__:
        about += f" In Python: `{table.__name__}`."
    return about


def _key_row(name, field, form):
    """`field` is pydantic's description of the key, and `form` is the JSON Schema's."""
    parameter = next((each for each in field.metadata if isinstance(each, Parameter)), None)
    if parameter:
        has_alternative = parameter.optional or parameter.instead_of or name == "departure"
        is_required = parameter.default is None and not has_alternative
        takes = f"device value, {parameter.range_text}" if parameter.range_text else "device value"
    else:
        is_marked = any(getattr(each, "is_required", False) for each in field.metadata)
        is_required = field.is_required() or is_marked
        takes = _takes(form)
    default = form.get("default")
    shown = "" if default in (None, [], {}, "") else f"`{json.dumps(default)}`"
    return [f"**`{name}`**" if is_required else f"`{name}`", takes, shown, field.description]


def _takes(form):
    """What a key takes, in a few words."""
    if "SeriesValues" in json.dumps(form):
        return "series"
    if choices := form.get("enum"):
        return " or ".join(f'`"{each}"`' for each in choices)
    if "const" in form:
        return f'`"{form["const"]}"`'
    if "anyOf" in form:
        return " or ".join(dict.fromkeys(map(_takes, form["anyOf"])))
    kind = "object" if "$ref" in form else form.get("type", "string")
    bounds = [
        f"{words} {round(form[key], 6):,.10g}" for key, words in _BOUNDS.items() if key in form
    ]
    return ", ".join([_TYPES.get(kind, kind), *bounds])


def _columns():
    yield "# Result columns"
    yield (
        "A run writes those tables and columns that apply to it. [Results](results.md) says how to "
        'open them, and `results.describe("buses")` shows these texts in Python. A name ends in '
        "its unit. Costs are in the scenario's currency, and consumption is positive."
    )
    headings = {
        "common": "Common columns",
        "summary": "The summary",
        "summary.fleets": "A fleet in the summary",
        "summary.sites": "Sites in the summary",
    }
    for table, columns in meanings().items():
        yield f"## {headings.get(table, f'`{table}`')}"
        yield columns["about"]
        rows = [[f"`{name}`", text] for name, text in columns.items() if name != "about"]
        if rows:
            yield _table(["Key" if table.startswith("summary") else "Column", "Meaning"], rows)


def _attributes():
    texts = tomllib.loads(Path(__file__).with_name("attributes.toml").read_text("utf-8"))
    yield "# mosaik attributes"
    yield (
        "Each simulator is started as `mosaik_components.flexmarket:NAME`. "
        "[Use from mosaik](mosaik.md) says how to wire them. Consumption is positive."
    )
    yield "## A fleet alone"
    yield "`FleetSimulator` has these models if it is started without a scenario."
    offered = StandaloneFleets("", 1.0, {}).meta["models"]
    models = [table.__name__ for table in FLEETS.values() if table.__name__ in offered]
    inputs = []
    outputs = []
    for name in dict.fromkeys(name for model in models for name in offered[model]["attrs"]):
        having = [model for model in models if name in offered[model]["attrs"]]
        where = "all" if having == models else _code(having)
        if name.startswith(("price", "P_set", "P_limit", "T_air")):
            inputs.append([f"`{name}`", "input", where, texts["alone"][name]])
        else:
            outputs.append([f"`{name}`", "output", where, texts["alone"][name]])
    yield f"The models are {_code(models)}."
    yield _table(["Attribute", "Is an", "Models", "Meaning"], inputs + outputs)
    modules = {"Market": market, "Fleet": fleets, "Grid": grid, "Results": results}
    for name, module in modules.items():
        yield f"## `{name}Simulator`"
        for model, found in module.META["models"].items():
            own = texts[f"{name}Simulator.{model}"]
            yield f"### `{model}` of `{name}Simulator`"
            if not found["public"]:
                yield "These entities are the `children` of the entity above."
            elif found["params"]:
                yield f"Its parameters are {_code(found['params'])}."
            yield _table(["Attribute", "Meaning"], [[f"`{x}`", own[x]] for x in found["attrs"]])


def _api():
    public = {name: getattr(flexmarket, name) for name in flexmarket.__all__}
    tables = [name for name, each in public.items() if hasattr(each, "model_fields")]
    yield "# Python API"
    yield (
        "These are all the public names of `flexmarket`, and `connect_fleets` from "
        "`mosaik_components.flexmarket`. [Use from Python](python.md) has examples."
    )
    yield "## Functions"
    for each in [*filter(inspect.isfunction, public.values()), connect_fleets]:
        yield from _function(f"### `{each.__name__}`", _node(each))
    yield "## The tables of a scenario"
    yield "Each class takes [the keys of its table](keys.md) as keyword arguments."
    first_lines = [[f"`{x}`", inspect.getdoc(public[x]).partition("\n")[0]] for x in tables]
    yield _table(["Class", "Stands for"], first_lines)
    yield "### `Scenario`"
    yield inspect.getdoc(flexmarket.Scenario)
    yield from _methods(flexmarket.Scenario)
    yield "## Other classes"
    for name in ["Results", *(name for name in public if name != "Results")]:
        if inspect.isclass(public[name]) and name not in tables:
            yield f"### `{name}`"
            if public[name].__name__ != name:
                yield f"The earlier name of `{public[name].__name__}`. Both keep working."
                continue
            yield inspect.getdoc(public[name])
            if rows := list(_fields(_node(public[name]))):
                yield _table(["Field", "Type", "Meaning"], rows)
            yield from _methods(public[name])


def _node(defined):
    """The syntax tree of a function or a class."""
    return ast.parse(textwrap.dedent(inspect.getsource(defined))).body[0]


def _function(heading, node):
    for argument in (*node.args.args, *node.args.kwonlyargs):
        argument.annotation = None
    arguments = re.sub(r"^(self|cls)(, )?", "", ast.unparse(node.args))
    returned = f" -> {ast.unparse(node.returns)}" if node.returns else ""
    call = textwrap.fill(f"{node.name}({arguments}){returned}", 80, subsequent_indent="    ")
    return [heading, f"```py\n{call}\n```", ast.get_docstring(node)]


def _methods(owner):
    for node in _node(owner).body:
        is_public = isinstance(node, ast.FunctionDef) and not node.name.startswith("_")
        if is_public and ast.get_docstring(node):
            yield from _function(f"#### `{owner.__name__}.{node.name}`", node)


def _fields(node):
    """A row for each public field of a class. Its meaning is the string that follows it."""
    for field, after in zip(node.body, [*node.body[1:], None], strict=True):
        if isinstance(field, ast.AnnAssign) and not field.target.id.startswith("_"):
            text = " ".join(after.value.value.split()) if isinstance(after, ast.Expr) else ""
            kind = ast.unparse(field.annotation).replace(" | ", "` or `")
            yield [f"`{field.target.id}`", f"`{kind}`", text]


def _command():
    program = typer.main.get_command(app)
    yield "# The command"
    yield f"`flexmarket COMMAND --help` prints these texts. {program.epilog}"
    for name, command in program.commands.items():
        yield f"## `flexmarket {name}`"
        yield command.help
        yield _table(["Argument", "Meaning"], [_argument_row(each) for each in command.params])


def _argument_row(argument):
    flag = argument.opts[0]
    value = (argument.metavar or argument.name).upper()
    if not flag.startswith("-"):
        words = value
    elif argument.is_flag:
        words = flag
    else:
        words = f"{flag} {value.replace('|', '` or `')}"
    meaning = argument.help
    if argument.required:
        meaning += " It is required."
    elif argument.default is not None and not isinstance(argument.default, bool):
        meaning += f" The default is {argument.default}."
    return [f"`{words}`", meaning]


if __name__ == "__main__":
    for file_name, text in pages().items():
        (REFERENCE / file_name).write_text(text, "utf-8")
