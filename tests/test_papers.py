"""Each paper's script, with few replications, as a user runs it."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).resolve().parents[1] / "examples" / "papers"
SCRIPTS = sorted(path.stem for path in FOLDER.glob("*.py") if path.stem != "common")


def run(arguments, folder, shared):
    environment = os.environ | {"VOLPM_SHARED": str(shared), "PYTHONPATH": str(FOLDER)}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("name", SCRIPTS)
@pytest.mark.long
def test_the_published_values_come_out(name, shared, tmp_path):
    done = run([FOLDER / f"{name}.py", "--quick", "--output", "drawn"], tmp_path, shared)
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(r"^([1-9]\d*) of \1 checks hold", done.stdout, re.MULTILINE)
    assert "Skipped" not in done.stdout
    assert len(list(tmp_path.glob("drawn/*.png"))) == done.stdout.count("Drew ")


def test_a_miss_fails_the_script_and_absent_data_are_named(tmp_path):
    script = (
        "from common import Paper; paper = Paper('A paper'); assert paper.data('dax.csv') is None;"
        "paper.compare('near', 1.0, 1.1, 0.2); paper.compare('far', 1.0, 1.3, 0.2);"
        "paper.compare('undefined', float('nan'), 1.0, 9.0); paper.finish()"
    )
    done = run(["-c", script], tmp_path, tmp_path)
    assert done.returncode == 1
    assert "1 of 3 checks hold" in done.stdout
    assert re.search("dax.csv is missing.*Yahoo Finance", done.stdout)
