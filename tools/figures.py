"""Draw the manual's figures anew: `python tools/figures.py [PAGE ...]`.

Each image in a page shows the variable `figure` as the Python blocks above it left it.
Chromium takes the pictures.
"""

import contextlib
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
WIDTH, HEIGHT = 720, 400
BROWSERS = ("chromium", "chromium-browser", "google-chrome")
BLOCK_OR_IMAGE = re.compile(
    r"^```python\n(.*?)^```|^!\[.*?\]\((.*?\.png)\)", re.MULTILINE | re.DOTALL
)


def main() -> None:
    """Run the pages that have images, and replace those."""
    browser = next(filter(None, map(shutil.which, BROWSERS)), None)
    if browser is None:
        sys.exit(f"The figures need a browser. Install one of {', '.join(BROWSERS)}.")
    named = [Path(name).resolve() for name in sys.argv[1:]]
    for page in named or [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]:
        parts = BLOCK_OR_IMAGE.findall(page.read_text(encoding="utf-8"))
        if not (any(code for code, _ in parts) and any(image for _, image in parts)):
            continue
        names: dict[str, Any] = {"__name__": "__main__"}
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            for code, image in parts:
                with contextlib.redirect_stdout(None):
                    exec(code, names)
                if image:
                    _photograph(names["figure"], browser, page.parent / image)
                    print(f"Wrote {(page.parent / image).resolve().relative_to(ROOT)}")


def _photograph(figure: Any, browser: str, path: Path) -> None:
    figure.update_layout(width=WIDTH, height=HEIGHT)
    plot = figure.to_html(full_html=False, config={"staticPlot": True})
    page, shot = Path("figure.html").resolve(), Path("figure.png").resolve()
    page.write_text(f'<meta charset="utf-8"><body style="margin: 0">{plot}', encoding="utf-8")
    # Containers run as root, where Chromium has no sandbox. The window includes hidden bars.
    options = "--headless --no-sandbox --disable-gpu --disable-background-networking".split()
    options += [f"--window-size={WIDTH + 100},{HEIGHT + 200}", f"--screenshot={shot}"]
    options += [f"--user-data-dir={page.with_name('profile')}", "--disable-component-update"]
    subprocess.run([browser, *options, page.as_uri()], check=True, capture_output=True)
    with Image.open(shot) as image:
        small = image.convert("RGB").crop((0, 0, WIDTH, HEIGHT)).quantize(256)
        small.save(path, optimize=True)


if __name__ == "__main__":
    main()
