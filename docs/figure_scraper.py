"""Gives the gallery its pictures. Its own scraper asks pyplot, which snowstan does not use."""

from typing import Any

from sphinx_gallery.scrapers import figure_rst


def scrape(block: object, block_vars: dict[str, Any], gallery_conf: dict[str, Any]) -> str:
    """Save the `figure` that a block of an example has made, if it has made one."""
    figure = block_vars["example_globals"].pop("figure", None)
    if figure is None:
        return ""
    path = next(block_vars["image_path_iterator"])
    figure.savefig(path, dpi=110)
    return figure_rst([path], gallery_conf["src_dir"])
