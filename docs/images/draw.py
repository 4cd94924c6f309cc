"""Draw the manual's pictures: python docs/images/draw.py"""

import re
import runpy
from pathlib import Path

here = Path(__file__).parent
example = runpy.run_path(str(here.parent / "examples/best_setting.py"))
example["figure"].savefig(here / "best_setting.png", dpi=80)


def run_page(name):
    """Run a page's own code, so that it and its pictures cannot drift apart."""
    text, variables = (here.parent / f"{name}.md").read_text("utf-8"), {}
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)), variables)
    return variables


for name in "counts", "pipelines", "tables", "trials":
    run_page(name)["figure"].savefig(here / f"{name}.png", dpi=80)
page = run_page("plots")
page["lines"].savefig(here / "trial.png", dpi=80)
page["biplots"].savefig(here / "biplots.png", dpi=80)
page["joint"].figure_.savefig(here / "toxicity.png", dpi=80)
