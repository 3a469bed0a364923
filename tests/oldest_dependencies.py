"""Prints pip constraints that hold each dependency to the oldest release that is allowed."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())[
        "project"
    ]
    for requirement in project["dependencies"]:
        name, version = re.fullmatch(r"(.+)>=(.+)", requirement).groups()
        print(f"{name}=={version}")
