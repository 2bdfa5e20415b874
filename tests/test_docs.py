"""Run the Python blocks of each page in order, in one namespace."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", flags=re.MULTILINE | re.DOTALL)


def code_of(page):
    """Return the page with all else blanked out, so that a traceback gives its line numbers."""
    parts = BLOCK.split(page.read_text(encoding="utf-8"))
    return "".join(
        f"\n{part}" if index % 2 else "\n" * part.count("\n") for index, part in enumerate(parts)
    )


@pytest.mark.parametrize("page", [p for p in PAGES if code_of(p).strip()], ids=lambda p: p.name)
def test_python_blocks_run(page, tmp_path):
    # A process of its own keeps import aliases and logging set-up away from other tests.
    script = tmp_path / f"{page.stem.replace('-', '_')}_page.py"
    script.write_text(code_of(page), encoding="utf-8")
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "AccuracyWarning" not in done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    links = re.findall(r"\]\((?!\w+:)([^)#]+)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []
