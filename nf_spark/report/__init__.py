"""One HTML page about a run. It reads tables, and does no modelling."""

import sys
from pathlib import Path
from types import ModuleType
from typing import Any


class _Callable(ModuleType):
    """Once imported, this package takes the place of the public function `nf_spark.report`, so it stands in for it."""

    def __call__(self, *args: Any, **kwargs: Any) -> Path:
        from nf_spark.report.page import report

        return report(*args, **kwargs)


sys.modules[__name__].__class__ = _Callable
