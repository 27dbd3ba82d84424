"""Shrinks the demos' pictures in `out/`, or in a given folder, for the manual."""

import re
import sys
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).parent.parent / "docs"
SHOWN_BY_MESH = ("experiment_2", "goal_oriented")

for name in re.findall(r"gallery/(\w+)\.png", (DOCS / "gallery.md").read_text()):
    kind = "mesh" if name in SHOWN_BY_MESH else "solution"
    picture = Image.open(Path([*sys.argv, "out"][1]) / name / f"{kind}.png").convert("RGB")
    picture.thumbnail((900, 400), Image.Resampling.LANCZOS)
    picture.quantize(256, dither=Image.Dither.NONE).save(
        DOCS / "figures" / "gallery" / f"{name}.png", optimize=True
    )
