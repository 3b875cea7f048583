"""How the time of `prepare` grows with the lines: the million-item shop, and the same at a tenth of every size."""

import argparse
import tempfile
from pathlib import Path

from benchmarks.ecommerce import simulated
from benchmarks.passes import command


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scales", type=float, nargs=2, default=[0.1, 1])
    parser.add_argument("--out", type=Path, help="a folder in which to keep the shops, or to find them")
    arguments, times = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        for scale in arguments.scales:
            folder = Path(arguments.out or scratch, f"{scale:g}")
            seconds, memory = command(
                "prepare", "--conf", simulated(folder, scale), "--force", "--out", folder / "panel"
            )
            print(f"Scale {scale:g}: {seconds / 60:.1f} min, {memory:.1f} GB", flush=True)
            times.append(seconds)
    print(
        f"{arguments.scales[1] / arguments.scales[0]:g} times the lines took {times[1] / times[0]:.1f} times as long."
    )


if __name__ == "__main__":
    main()
