import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
LAST_LINES = {
    "moore_bard.py": "x = 2, y = 2, profit = 22",
    # Tolls of 5 and 4 keep the two short trips, and lose the long one; 3 and 4 keep all three.
    "toll_setting.py": "revenue = 106",
    # By the merit order: 30 * 20 at night, 20 * 60 by day, 40 * 60 + 25 * 42 in the evening.
    "strategic_bidding.py": "profit = 5250",
    # From a grid of quarter cents.
    "retail_tariff.py": "profit = 423.75 cents",
    # As published by Zeng and Zhao (2013).
    "robust_location.py": "cost = 33680",
    # From the closed form of the firms' equilibrium.
    "cournot_market.py": "profit = 729.0",
    # The rest are from trying every leader choice.
    "knapsack_interdiction.py": "loss = 15",
    "shortest_path_interdiction.py": "hours = 12",
    "fortification.py": "cost = 265",
    "grid_attack.py": "shed = 78.0 MW",
    "facility_location.py": "profit = 28",
    "many_scenarios.py": "cap = 100, mean harm = 444.42",
    "commodity_pricing.py": "optimal, profit = 12",
}


@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.py")))
def test_example(name, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    assert capsys.readouterr().out.splitlines()[-1] == LAST_LINES[name]


BLOCKS = {
    f"{page.name}-{number}": block
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    for number, block in enumerate(re.findall(r"```(.*?)\n(.*?)```", page.read_text("utf-8"), re.S))
    # The README's two commands are run by .ci/run.
    if page.name != "README.md" or not block[1].startswith("pip install")
}


@pytest.mark.parametrize("name", BLOCKS)
def test_the_code_in_the_docs_runs(name, tmp_path, monkeypatch):
    language, code = BLOCKS[name]
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    if language == "python":
        assert "assert" in code
        exec(code, {})
    else:
        assert language == "sh"
        monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
        assert subprocess.run(["bash", "-ec", code]).returncode == 0


def test_links_in_the_docs_lead_somewhere():
    for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")):
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                slugs = [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
                assert anchor in slugs, (page, anchor)
