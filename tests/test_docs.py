"""The manual runs, and its links lead somewhere. `.ci/run` runs the README's two set-up commands."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import g2apm._cli
import polymoment._cli

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PROGRAMS = {
    "g2apm": g2apm._cli.main,
    "polymoment": polymoment._cli.main,
    "python": lambda arguments: subprocess.run([sys.executable, *arguments], capture_output=True).returncode,
}


def code_blocks(page):
    """The language and the text of each block. The language "text" marks what is no code."""
    blocks = re.findall(
        r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE
    )
    return [
        (kind, text) for kind, text in blocks if kind != "text" and not text.startswith("python3 -m venv")
    ]


def run_commands(block):
    for line in block.splitlines():
        for command in line.split(" && "):
            program, *arguments = shlex.split(command, comments=True)
            assert PROGRAMS[program](arguments) == int(command.endswith("# exits with 1")), command


@pytest.mark.parametrize("page", [page for page in PAGES if code_blocks(page)], ids=lambda page: page.name)
def test_code_blocks_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "data", "data")
    namespace = {"__name__": "__main__"}
    for number, (kind, block) in enumerate(code_blocks(page), 1):
        assert kind in ("python", "sh"), f"block {number} needs a language"
        if kind == "sh":
            run_commands(block)
        else:
            exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
