"""Print what the package and all its extras require, as a file for pip."""

import argparse
import re
import tomllib
from pathlib import Path


def requirements() -> list[str]:
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    return [each for group in groups for each in group if not each.startswith(project["name"])]


def constraints() -> list[str]:
    """Hold each requirement at the lowest version that it allows."""
    bounds = (re.match(r"([\w-]+)>=([\d.]+)", each) for each in requirements())
    return [f"{bound[1]}=={bound[2]}" for bound in bounds if bound]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lowest", action="store_true", help="pin each to its lowest version")
    print("\n".join(constraints() if parser.parse_args().lowest else requirements()))
