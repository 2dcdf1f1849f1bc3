"""The toolbox suite, at small sizes."""

import json
import sys
from pathlib import Path

from tests.cli import killing

SCRIPT = Path(__file__).resolve().parents[2] / "scripts/benchmark.py"


def test_rows_are_judged_and_absent_data_are_named(tmp_path):
    small = {
        "parameters.case.cycles": 70,
        "parameters.case.experiments": 2,
        "online_noises.case.cycles": 3,
        "kalman_takens.case.cycles": 80,
        "kalman_takens.case.series": 1,
    }
    words = ["suite=toolbox", "rows=[parameters,online_noises,kalman_takens,wind]"]
    words += [f"suite.rows.{key}={value}" for key, value in small.items()]
    words += ["suite.data_dir=absent", f"hydra.run.dir={tmp_path}"]
    killing.script([sys.executable, SCRIPT, *words], check=True, cwd=tmp_path)
    rows = json.loads((tmp_path / "toolbox.json").read_text())["rows"]
    found = {row.get("figure", row["row"]): row for row in rows}
    assert max(found["rho_error"]["values"]) < 0.03
    assert (found["rho_error"]["verdict"], found["q_error"]["verdict"]) == ("pass", "FAIL")
    assert "suite.data_dir" in found["wind"]["error"]
