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
LINK = re.compile(r"(?<!!)\[([^\[\]]*)\]\((?!https?:)([^)#\s]+)\)")


def setup(app):
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", _rewrite)
    app.connect("html-collect-pages", _source_pages)


def line_of(path, text):
    """The line that defines `text`, if that is a name in backticks. May raise KeyError."""
    name = re.fullmatch(r"`([\w.]+)`", text)
    if path.suffix != ".py" or not name or name[1] in (path.stem, path.name):
        return 1
    node = ast.parse(path.read_text("utf-8"))
    for part in name[1].split("."):
        node = {getattr(each, "name", None): each for each in node.body}[part]
    return node.lineno


def _outside(page, link):
    """The file that a link leads to, if it lies outside docs/."""
    path = (page.parent / link[2]).resolve()
    return None if path.is_relative_to(DOCS) else path


def _page_name(path):
    return f"source/{path.relative_to(ROOT).as_posix()}"


def _rewrite(app, name, source):
    def to_source(link):
        if not (path := _outside(DOCS / name, link)):
            return link[0]
        try:
            path.stat()
            line = line_of(path, link[1])
        except (OSError, KeyError):
            getLogger(__name__).warning(f"broken link: {link[0]}", location=name)
            return link[1]
        address = f"{'../' * name.count('/')}{_page_name(path)}.html#line-{line}"
        return f'<a href="{address}">{link[1]}</a>'

    source[0] = LINK.sub(to_source, source[0])
    if name == "index":
        for part in source[0].split("\n## ")[1:]:
            title = part.partition("\n")[0]
            pages = re.findall(r"\]\((\S+)\.md\)", part)
            source[0] += "\n".join(
                ["\n```{toctree}", ":hidden:", f":caption: {title}", *pages, "```"]
            )


def _source_pages(app):
    links = (
        (page, x) for page in DOCS.rglob("*.md") for x in LINK.finditer(page.read_text("utf-8"))
    )
    for path in {_outside(page, link) for page, link in links}:
        if path and path.is_file():
            lexer = get_lexer_by_name({".py": "python", ".toml": "toml"}.get(path.suffix, "text"))
            code = highlight(path.read_text("utf-8"), lexer, HtmlFormatter(linespans="line"))
            heading = f"<h1>{escape(path.name)}</h1><p>{escape(str(path.relative_to(ROOT)))}</p>"
            yield _page_name(path), {"title": path.name, "body": heading + code}, "page.html"
