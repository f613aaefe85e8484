"""Reports that are quick to write, and their text."""

import html
import re

import snowstan
from snowstan.reporting import figures, page


def small_map(fit, **options):
    return snowstan.make_map(fit, **options | {"points": 40, "draws": 40})


def draw_only(monkeypatch, wanted):
    """Make maps small, and draw just the figures whose titles `wanted` accepts."""
    render = figures.render
    monkeypatch.setattr(page, "make_map", small_map)
    monkeypatch.setattr(
        figures, "render", lambda p: render(p) if wanted(p.title) else figures.Picture(p)
    )


def written_quickly(fit, folder, monkeypatch, pattern):
    """The page, with the figures whose titles start with the pattern."""
    draw_only(monkeypatch, re.compile(pattern).match)
    return snowstan.report(fit, folder / "report.html", progress=False)


def words(path):
    text = re.sub(r"<style>.*</style>|<[^>]*>", " ", path.read_text("utf-8"), flags=re.S)
    return " ".join(html.unescape(text).split())
