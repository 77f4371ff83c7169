"""Measures every figure of docs/results.md and the README, and writes their tables. `make results` runs it.

Each command's output is kept in build/results. With --resume, those that are there are not run again.
"""

import os
import re
import shutil
import sys
import time
from pathlib import Path

from docs.figures.measurements import FOLDER, measure_all
from docs.figures.tables import blocks_of

ROOT = Path(__file__).parents[2]
_BLOCK = re.compile(r"(<!-- results: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)

if not os.environ.get("ATO_REFERENCE_DATA"):
    sys.exit("Set ATO_REFERENCE_DATA to the folder of outside data.")
if "--resume" not in sys.argv:
    shutil.rmtree(FOLDER, ignore_errors=True)
started_s = time.monotonic()
blocks = blocks_of(measure_all(Path(os.environ["ATO_REFERENCE_DATA"]).resolve()))
for page in (ROOT / "README.md", ROOT / "docs/results.md"):
    text = _BLOCK.sub(lambda match: f"{match[1]}\n{blocks[match[2]]}\n\n{match[3]}", page.read_text(encoding="utf-8"))
    page.write_text(text, encoding="utf-8")
print(f"Wrote README.md and docs/results.md in {(time.monotonic() - started_s) / 60:.0f} minutes.")
