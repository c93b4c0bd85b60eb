"""MkDocs hooks. The pages are written for a code host, and these supply what a site lacks."""

import html
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import ifmarket

ROOT = Path(__file__).parents[2]
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
NAMED_FENCE = re.compile(r"^```(\w+) (\S+)$", re.MULTILINE)
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files, config):
    """Add the README as the home page, the API reference, and each file of the repository that a page links to."""
    readme = (ROOT / "README.md").read_text("utf-8")
    readme = LINK.sub(lambda link: posixpath.relpath(link[0], "docs"), readme)
    files.append(File.generated(config, "index.md", content=readme))
    targets = {target for page in files.documentation_pages() for target in LINK.findall(page.content_string)}
    for target in sorted(filter(is_source, targets)):
        path = ROOT / "docs" / target
        if path.suffix == ".ipynb":
            files.append(File.generated(config, in_site(target), abs_src_path=str(path)))
        else:
            files.append(File.generated(config, in_site(target), content=listing(target)))
    files.append(File.generated(config, "reference.md", content=reference()))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri.startswith("source/"):
        return markdown
    if page.file.src_uri == "python-api.md":
        markdown += "\nThe [API reference](reference.md) has every signature and docstring.\n"
    markdown = NAMED_FENCE.sub(r'```\1 title="\2"', markdown)
    return LINK.sub(lambda link: in_site(link[0]) if is_source(link[0]) else link[0], markdown)


def on_page_content(content, **_):
    """Formulas become MathML, which browsers draw without a script."""
    display = {"span": "inline", "div": "block"}
    return FORMULA.sub(lambda found: convert(html.unescape(found[2]), display=display[found[1]]), content)


def is_source(target):
    """A link to a missing file is left alone, so that MkDocs reports it."""
    return (target.startswith("../") or target.endswith(".py")) and (ROOT / "docs" / target).is_file()


def in_repository(target):
    return posixpath.normpath(f"docs/{target}")


def in_site(target):
    """A notebook is offered for download. Any other file gets a page."""
    return f"source/{in_repository(target)}" + ("" if target.endswith(".ipynb") else ".md")


def listing(target):
    language, text = "python" if target.endswith(".py") else "text", (ROOT / "docs" / target).read_text("utf-8")
    return f"---\nsearch:\n  exclude: true\n---\n# {in_repository(target)}\n\n````{language}\n{text}````"


def reference():
    sections = {"Functions": [], "Classes": [], "Errors": []}
    for name in ifmarket.__all__:
        item = getattr(ifmarket, name)
        section = "Functions"
        if isinstance(item, type):
            section = "Errors" if issubclass(item, Exception) else "Classes"
        sections[section].append(f"::: {item.__module__}.{name}")
    lines = ["# API reference", "Import each of these from `ifmarket`. [Python API](python-api.md) gives an overview."]
    for title, entries in sections.items():
        lines += [f"## {title}", *entries]
    return "\n\n".join(lines)
