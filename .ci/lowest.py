"""Print pip constraints that hold every dependency but torch at its declared lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))
for requirement in project["project"]["dependencies"]:
    bound = re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement)
    if bound is None:
        raise SystemExit(f"{requirement} has no lower bound. Declare one in pyproject.toml.")
    if bound[1] != "torch":  # its older builds take gigabytes, so constraints.txt pins it
        print(f"{bound[1]}=={bound[2]}")
