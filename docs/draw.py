"""Draw the pictures of the README and the manual by running the pages' own code.

python docs/draw.py                  # every page that shows a picture
python docs/draw.py docs/gallery.md  # only these
"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent


def draw(page: Path) -> None:
    text = page.read_text("utf-8")
    shown = re.findall(r"\]\((?:docs/)?pictures/(.+?\.png)\)", text)
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.M | re.S))
    # A picture that the page's code does not name comes from a benchmark.
    names = [name for name in shown if name in code]
    if not names:
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(DOCS.parent / "examples", "examples")
        exec(code, {})
        for name in names:
            # A palette makes the file a third of the size.
            picture = Image.open(name).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
            picture.save(DOCS / "pictures" / name, optimize=True)


for path in sys.argv[1:] or [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]:
    draw(Path(path))
