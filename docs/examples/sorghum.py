"""
Sorghum
=======

Sorghum was grown once at each of five temperatures and four humidities. Do they interact?

Give a file name, as in ``python sorghum.py report.html``, to save the report too.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

from skadditive import analyze, datasets

report = analyze(datasets.load_sorghum().labelled_table)
print(report)
if find_spec("matplotlib"):
    figure = report.plot()

if len(sys.argv) > 1:
    Path(sys.argv[1]).write_text(report.to_html())
    print(f"\nSaved the report as {sys.argv[1]}")
