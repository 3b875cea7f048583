"""Complete Journey's median elasticity with its 457 stores mapped as zones, against that with one zone."""

import argparse
import tempfile
from pathlib import Path

import nf_spark as nf

STUDY = Path(__file__).parent.parent / "conf" / "study.yaml"
VARIANTS = {"one zone": [], "stores": ["transactions.columns.zone=store_id"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, help="keep the panels and models here")
    given, medians = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        for name, overrides in VARIANTS.items():
            fixed = "tracking.enabled=false", "train.workers=1", "intervals.draws=2"
            folder, settings = Path(given.out or scratch, name), nf.load_settings(STUDY, [*overrides, *fixed])
            panel = nf.prepare(settings, folder / "panel")
            model = nf.train(panel, folder / "model", settings)
            own = nf.elasticities(model, panel, folder / "elasticities", settings)["own"]
            medians.append(own.elasticity.median())
            print(f"{name}: {len(panel.zones)} zones, {len(own):,} items, a median of {medians[-1]:.3f}", flush=True)
    print(f"The difference is {medians[1] / medians[0] - 1:+.1%}.")


if __name__ == "__main__":
    main()
