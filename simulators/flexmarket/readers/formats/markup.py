"""XML as a tree of elements, within the limits on size and nesting. No entity is resolved."""

from __future__ import annotations

from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from flexmarket.errors import InputError
from flexmarket.readers.limits import MAX_NESTING, check_memory

_LINE = "#line"  # no attribute in XML can have this name
_BYTES_AN_ELEMENT = 500


def parse_xml(text: str, path: Path) -> Element:
    """The root element. Tags are in lower case and lose their prefix, as in `espi:value`."""
    check_memory(path, 6 * len(text) + _BYTES_AN_ELEMENT * (text.count("<") - text.count("</")))
    document = text.lstrip()
    empty_lines = text.count("\n", 0, len(text) - len(document))
    parser = expat.ParserCreate()
    builder = TreeBuilder()
    open_tags: list[str] = []

    def start(name: str, attributes: dict[str, str]) -> None:
        open_tags.append(name.rpartition(":")[2].lower())
        if len(open_tags) > MAX_NESTING:
            problem = f"the XML is nested more than {MAX_NESTING} levels deep"
            raise InputError(f"{path.name}: {problem}; download it again")
        line = parser.CurrentLineNumber + empty_lines
        builder.start(open_tags[-1], attributes | {_LINE: str(line)})

    def refuse_document_type(*_: object) -> None:
        # Entities can only be declared there.
        raise InputError(f"{path.name}: XML with a <!DOCTYPE> is not read; take that part out")

    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: builder.end(open_tags.pop())
    parser.CharacterDataHandler = builder.data
    parser.StartDoctypeDeclHandler = refuse_document_type
    try:
        parser.Parse(document, True)
    except expat.ExpatError as error:
        raise InputError(
            f"{path.name}, line {error.lineno + empty_lines}: this is not valid XML "
            f"({expat.ErrorString(error.code)}); download it again"
        ) from None
    return builder.close()


def line_of(element: Element) -> int:
    """The line on which the element begins."""
    return int(element.attrib[_LINE])


def text_at(element: Element, tags: str) -> str:
    """The text of the first element at a path such as "timeperiod/start", or else ""."""
    return (element.findtext(tags) or "").strip()
