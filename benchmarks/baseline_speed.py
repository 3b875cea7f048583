"""How long each baseline takes as a whole `nf-spark train` process, and what doubling a mixed logit's draws changes.

Scores are on validation trips and all items.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nf_spark
from nf_spark.settings.model import PRESETS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panel", required=True)
    parser.add_argument("--out", help="a folder in which to keep the models")
    parser.add_argument("presets", nargs="*", default=[name for name in PRESETS if name != "paper"])
    arguments = parser.parse_args()
    runs = {}
    for preset in arguments.presets:
        runs[preset], logit = ["--preset", preset], nf_spark.load_settings({"model": {"preset": preset}}).model.logit
        if logit.mixed:
            runs[f"{preset}-doubled"] = [*runs[preset], "--set", f"model.logit.draws={2 * logit.draws}"]
    with tempfile.TemporaryDirectory() as scratch:
        folder, seconds = Path(arguments.out or scratch), {}
        for name, flags in runs.items():
            command = ["train", "--panel", arguments.panel, "--out", folder / name, "--set", "tracking.enabled=false"]
            start = time.perf_counter()
            subprocess.run([sys.executable, "-m", "nf_spark", *command, *flags], check=True)
            seconds[name] = time.perf_counter() - start
        settings = {"tracking": {"enabled": False}, "evaluate": {"items": "all"}}
        models = [folder / name for name in runs]
        fit = nf_spark.evaluate(models, arguments.panel, folder / "scores", settings, split="validation")["fit"]
    first = next(iter(runs))
    for row in fit[fit.split == "validation"].itertuples():
        took = seconds[row.model]
        print(f"{row.model:26}{took:6.0f} s{took / seconds[first]:6.1f} x {first}{row.total_ll:10.4f} per purchase")


if __name__ == "__main__":
    main()
