"""Print each dependency at its lower bound, for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    if found := re.fullmatch(r"([\w-]+)>=([\d.]+)(,<[\d.]+)?", requirement):
        print(f"{found[1]}=={found[2]}")
