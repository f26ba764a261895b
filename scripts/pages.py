"""Run the code in the manual, and put what it prints and draws back into the pages.

    scripts/run pages [PAGE ...]

A page's Python blocks share their variables. What a block prints goes in a text block after it,
and a picture that it saves goes in docs/pictures. A block marked `py` is not run.
"""

import re
import shutil
import sys
import warnings
from contextlib import chdir, redirect_stdout
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from textwrap import fill

import matplotlib
import pandas as pd

from gms import StatisticalWarning

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(```python\n(.*?)```\n)(?:\n```text\n.*?```\n)?", re.DOTALL)
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(p.read_text())
]


def with_output(text, folder):
    """The page, with the output of its code as run in `folder`."""
    matplotlib.use("Agg")
    from matplotlib import pyplot

    names = {}

    def run(block):
        with redirect_stdout(StringIO()) as printed, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            exec(block[2], names)
        doubts = {
            str(w.message): None for w in caught if issubclass(w.category, StatisticalWarning)
        }
        lines = [fill(f"StatisticalWarning: {doubt}", 96) for doubt in doubts]
        output = "\n".join(lines + [line.rstrip() for line in printed.getvalue().splitlines()])
        return block[1] + (f"\n```text\n{output}\n```\n" if output else "")

    with chdir(folder), pd.option_context("display.width", 100, "display.max_columns", 12):
        found = BLOCK.sub(run, text)
    pyplot.close("all")
    return found


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:] or PAGES):
        with TemporaryDirectory() as folder:
            page.write_text(with_output(page.read_text(), folder))
            for picture in Path(folder).glob("*.png"):
                shutil.copy(picture, ROOT / "docs" / "pictures")
        print("Ran", page.name, flush=True)
