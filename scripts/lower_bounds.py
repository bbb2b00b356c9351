"""Print pip constraints that pin each dependency of a user to its lower bound."""

import tomllib
from pathlib import Path

FOR_DEVELOPERS = {"test", "docs", "benchmarks"}

text = (Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8")
project = tomllib.loads(text)["project"]
needed = list(project["dependencies"])
for extra, items in project["optional-dependencies"].items():
    needed += [] if extra in FOR_DEVELOPERS else items
print("\n".join(item.replace(">=", "==") for item in needed if ">=" in item))
