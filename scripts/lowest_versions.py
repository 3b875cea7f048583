"""Print pip constraints that hold each dependency of pyproject.toml at the lowest release series that it declares."""

import re
import tomllib
from pathlib import Path


def lowest(requirement: str) -> str:
    if not (found := re.match(r"([\w.-]+)>=([\d.]+)", requirement)):
        raise SystemExit(f"{requirement} declares no lowest version.")
    name, version = found.groups()
    return f"{name}=={version if '.' in version else version + '.0'}.*"


if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    print("\n".join(map(lowest, project["dependencies"])))
    # MLflow 3.1 does not say that it fails with a later one.
    print("sqlalchemy<2.1")
