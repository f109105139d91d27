"""A Sphinx extension that adds what the site needs, so that the pages can stay plain Markdown."""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

_LINK = re.compile(r"\[([^\]]+)\]\(([^)#:]+)\)")
_SECTION = re.compile(r"^### (.+)\n((?:(?!#).*\n)*)", re.MULTILINE)
# Code and escapes stay. A name that ends in _, as in scikit-learn, would be a link.
_MARKUP = re.compile(r"(`[^`]*`|\\.)|([|*]|_\b)")
_MODULE_SECTION = re.compile(r"^## `([\w.]+)`\n(?:(?!#).*\n)*", re.MULTILINE)


def _navigation(readme: str) -> str:
    """The sidebar, from the headings and the links to pages under the README's "Documentation"."""
    contents = readme.partition("\n## Documentation\n")[2]
    trees = []
    for caption, table in _SECTION.findall(contents):
        pages = [
            f"{title} <{path}>" for title, path in _LINK.findall(table) if path.endswith(".md")
        ]
        trees += ["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```", ""]
    return "\n".join(trees)


def _with_docstrings(page: str) -> str:
    """Each section that is headed by a module's name ends with that module's public objects."""
    directive = "```{eval-rst}\n.. automodule:: \\1\n```"
    return _MODULE_SECTION.sub(f"\\g<0>\n{directive}\n\n", page)


def _without_folder_links(page: str, folder: Path) -> str:
    """A repository can show a folder, but the site cannot."""
    return _LINK.sub(lambda link: link[1] if (folder / link[2]).is_dir() else link[0], page)


def _prepare_page(app: Sphinx, name: str, source: list[str]) -> None:
    page = _without_folder_links(source[0], (app.srcdir / name).parent)
    if name == app.config.root_doc:
        page += _navigation(page)
    if name == "docs/api":
        page = _with_docstrings(page)
    source[0] = page


def _leave_type_empty(
    app: Sphinx, kind: str, name: str, value: object, options: object, lines: list[str]
) -> None:
    """Napoleon reads an attribute's docstring as "type: text", and ours have other colons."""
    if lines and kind in ("attribute", "data", "property"):
        lines[0] = f": {lines[0]}"


def _escape_formulas(
    app: Sphinx, kind: str, name: str, value: object, options: object, lines: list[str]
) -> None:
    """In our docstrings | and * are mathematics, where Sphinx would take them for markup."""
    lines[:] = [_MARKUP.sub(lambda found: found[1] or f"\\{found[2]}", line) for line in lines]


def _write_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copyfile(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", _prepare_page)
    app.connect("autodoc-process-docstring", _leave_type_empty, priority=400)  # before Napoleon
    app.connect("autodoc-process-docstring", _escape_formulas, priority=600)  # after Napoleon
    app.connect("build-finished", _write_front_page)
