"""Every command and snippet in the README and docs/ is run, and so is every notebook."""

import re
import shlex
import tomllib
from contextlib import ExitStack
from importlib.util import find_spec

import pytest

import ifmarket
from ifmarket.inputs.settings import parse_settings
from ifmarket.paper import reproduction
from tests.conftest import ROOT
from tests.test_importers import CASE, MMS
from tests.test_pypsa import one_bus

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# These set up or run the tests themselves. test_packaging.py installs the package, and checks what make would do.
SET_UP = ("make ", "python3 -m venv", "source ", "pip install", "pytest")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(reproduction, "QUICK", (1, 5, 5, 1))
    (tmp_path / "case.m").write_text(CASE)
    (tmp_path / "downloads").mkdir()
    (tmp_path / "downloads" / "all.csv").write_text(MMS)
    text, namespace = page.read_text(encoding="utf-8"), {}
    for language, file, content in BLOCK.findall(text):
        if language == "toml":
            parse_settings(tomllib.loads(content))
        if file:
            (tmp_path / file).parent.mkdir(exist_ok=True)
            (tmp_path / file).write_text(content)
        elif language == "python":
            exec(content, namespace)
        elif language == "sh":
            for line in content.splitlines():
                if not line.startswith(SET_UP):
                    run_command(shlex.split(line, comments=True), cli)
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def run_command(words, cli):
    assert words.pop(0) == "ifmarket"
    if words[:2] == ["import", "pypsa"]:
        if not find_spec("pypsa"):  # the rest of the page is still run
            return
        one_bus().export_to_netcdf(words[2])
    with ExitStack() as stack:
        if "--scheduler" in words:
            cluster = pytest.importorskip("distributed").LocalCluster(
                n_workers=1, host="127.0.0.1", dashboard_address=None
            )
            words[words.index("--scheduler") + 1] = stack.enter_context(cluster).scheduler_address
        cli(*words, out=None)


def test_every_public_name_exists_and_is_documented():
    page = (ROOT / "docs" / "python-api.md").read_text(encoding="utf-8")
    assert [name for name in ifmarket.__all__ if not re.search(rf"\b{name}\b", page)] == []
    assert [name for name in ifmarket.__all__ if not getattr(ifmarket, name).__doc__] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=ROOT, timeout=300)
    assert all(cell.outputs for cell in notebook.cells if cell.cell_type == "code")
