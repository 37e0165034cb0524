"""Each page's examples run in order in an empty folder. A block that starts with a file's name is saved as that."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
TUTORIAL, NOTEBOOK = ROOT / "docs/tutorials/first-protocol.md", ROOT / "docs/tutorials/notebook.ipynb"
SAVED = re.compile(r"# (\w+\.(py|toml|csv))\n")


def name(page):
    return page.relative_to(ROOT).as_posix()


def commands(text):
    return [shlex.split(line, comments=True) for line in text.splitlines()]


def blocks(page):
    return re.findall(r"^```(python|sh|toml)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def example(page):
    """The pages that run whole studies or a compiler are slow."""
    studies = any(re.search(r"tickloc (run|design|firmware)|run_study", text) for _, text in blocks(page))
    return pytest.param(page, id=name(page), marks=[pytest.mark.slow] * studies)


@pytest.mark.parametrize("page", [example(page) for page in PAGES if blocks(page)])
def test_examples_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    names = {}
    for language, text in blocks(page):
        if saved := SAVED.match(text):
            Path(saved[1]).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        else:
            for program, *arguments in commands(text):
                assert program == "tickloc"
                cli(*arguments)


@pytest.mark.slow
def test_the_tutorial_runs_from_a_script_named_sim(tmp_path):
    """With the tickloc that is installed for `TICKLOC_PYTHON`, or else with this checkout."""
    python = os.environ.get("TICKLOC_PYTHON")
    environment = os.environ | {"PYTHONPATH": "" if python else str(ROOT)}
    lines = ["import subprocess, sys"]
    for language, text in blocks(TUTORIAL):
        if saved := SAVED.match(text):
            (tmp_path / saved[1]).write_text(text, encoding="utf-8")
        elif language == "python":
            lines.append(text)
        else:
            lines += [f"subprocess.run([sys.executable, '-m', *{own}], check=True)" for own in commands(text)]
    (tmp_path / "sim.py").write_text("\n".join(lines), encoding="utf-8")
    subprocess.run([python or sys.executable, "sim.py"], cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "study/report.html").exists()


@pytest.mark.slow
def test_the_notebook_runs_and_shows_its_results(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    pages = [data["text/html"] for data in shown if "text/html" in data]
    assert sum("<iframe" in page for page in pages) == 1
    assert sum("<table" in page and "<iframe" not in page for page in pages) == 4
    assert any("image/png" in data for data in shown)


def test_the_tutorials_protocol_has_at_most_25_lines():
    (protocol,) = [text for _, text in blocks(TUTORIAL) if text.startswith("# pingpong.py")]
    assert len(protocol.splitlines()) <= 25


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for path, section in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if section:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert section in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
