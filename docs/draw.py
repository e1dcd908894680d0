"""Draw the pictures of the README and the tutorial by running their own code.

python docs/draw.py
"""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent

with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    shutil.copytree(DOCS.parent / "examples", "examples")
    for page in (DOCS.parent / "README.md", DOCS / "tutorial.md"):
        blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
        exec("\n".join(blocks), {})
    for picture in Path().glob("*.png"):
        shutil.copy(picture, DOCS / "pictures")
