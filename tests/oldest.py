"""Prints pip constraints that pin the package's dependencies to their lower bounds."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["cluster"]:
    print(requirement.replace(">=", "=="))
