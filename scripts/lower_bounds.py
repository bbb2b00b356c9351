"""Print pip constraints that pin each dependency to its lower bound."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
print("\n".join(item.replace(">=", "==") for item in project["dependencies"] if ">=" in item))
