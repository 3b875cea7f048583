"""The data set of a run."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from nf_spark.storage import Place
from nf_spark.storage.places import Remote


@dataclass(frozen=True)
class Dataset:
    """`dates` are ISO dates by name, among them first_day and last_day."""

    digest: str
    source: Place
    dates: Mapping[str, str]
    sizes: Mapping[str, int]

    def as_input(self) -> Any:
        """The name follows from the content alone, so that copies of a panel are one data set in MLflow."""
        from mlflow import entities

        name = f"{self.dates['first_day']} to {self.dates['last_day']}"
        kind = self.source.scheme if isinstance(self.source, Remote) else "local"
        source, profile = json.dumps({"uri": str(self.source)}), json.dumps({**self.sizes, **self.dates})
        return entities.DatasetInput(entities.Dataset(name, self.digest, kind, source, profile=profile))
