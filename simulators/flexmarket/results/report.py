"""report.html: the run's answer on one page that needs no network."""

from __future__ import annotations

from jinja2 import Environment, PackageLoader

from flexmarket.results.wording import Summary, comparison, remarks, why_unconverged


def render_report(summary: Summary) -> str:
    pages = Environment(loader=PackageLoader("flexmarket.results", ""), autoescape=True)
    header, *rows = comparison(summary)
    notes = [*([] if summary["converged"] else [why_unconverged(summary)]), *remarks(summary)]
    template = pages.get_template("report.html.j2")
    return template.render(summary=summary, header=header, rows=rows, notes=notes)
