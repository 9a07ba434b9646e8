"""A Sphinx extension that lets the pages stay plain Markdown.

The navigation comes from the links in index.md. A link to a file outside docs/ leads to a page
that shows the file. If the link's text is the name of a definition in that file, it leads to that
line. A missing file or definition is a warning, and so fails a strict build.
"""

import ast
import re
from html import escape
from pathlib import Path

from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import TextLexer, get_lexer_by_name
from sphinx.util.logging import getLogger

DOCS = Path(__file__).parents[1].resolve()
ROOT = DOCS.parent
# A link to a local file, but not a picture.
LINK = re.compile(r"(?<!!)\[(?P<text>[^\[\]]*)\]\((?!https?:)(?P<target>[^)#\s]+)\)")


def setup(app):
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", _rewrite)
    app.connect("html-collect-pages", _source_pages)


def line_of(path, text):
    """The line that defines `text`, if that is a name in backticks. May raise KeyError."""
    match = re.fullmatch(r"`([\w.]+)`", text)
    name = match.group(1) if match else None
    if path.suffix != ".py" or name in (None, path.stem, path.name):
        return 1
    node = ast.parse(path.read_text("utf-8"))
    for part in name.split("."):
        node = {getattr(each, "name", None): each for each in node.body}[part]
    return node.lineno


def _outside(page, link):
    """The file that a link leads to, if it lies outside docs/."""
    path = (page.parent / link["target"]).resolve()
    return None if path.is_relative_to(DOCS) else path


def _page_name(path):
    return f"source/{path.relative_to(ROOT).as_posix()}"


def _rewrite(app, name, source):
    """Sphinx passes a page's text as a list of one string, so that it can be replaced."""

    def to_source(link):
        path = _outside(DOCS / name, link)
        if path is None:
            return link.group()
        try:
            path.stat()
            line = line_of(path, link["text"])
        except (OSError, KeyError):
            getLogger(__name__).warning(f"broken link: {link.group()}", location=name)
            return link["text"]
        address = f"{'../' * name.count('/')}{_page_name(path)}.html#line-{line}"
        return f'<a href="{address}">{link["text"]}</a>'

    source[0] = LINK.sub(to_source, source[0])
    if name == "index":
        source[0] += _navigation(source[0])


def _navigation(index):
    """A hidden table of contents for each section of index.md, with the pages it links to."""
    tables = []
    _introduction, *sections = index.split("\n## ")
    for section in sections:
        title, _, _ = section.partition("\n")
        pages = re.findall(r"\]\((\S+)\.md\)", section)
        tables.append(
            "\n".join(["\n```{toctree}", ":hidden:", f":caption: {title}", *pages, "```"])
        )
    return "".join(tables)


def _source_pages(app):
    paths = set()
    for page in DOCS.rglob("*.md"):
        for link in LINK.finditer(page.read_text("utf-8")):
            paths.add(_outside(page, link))
    for path in paths:
        if path and path.is_file():
            lexer = get_lexer_by_name({".py": "python", ".toml": "toml"}.get(path.suffix, "text"))
            code = highlight(path.read_text("utf-8"), lexer, HtmlFormatter(linespans="line"))
            heading = f"<h1>{escape(path.name)}</h1><p>{escape(str(path.relative_to(ROOT)))}</p>"
            yield _page_name(path), {"title": path.name, "body": heading + code}, "page.html"
