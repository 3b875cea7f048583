"""Logged MLflow models name this module as their loader, so it forwards to `serving` for ever."""

from nf_spark.serving.scorer import _load_pyfunc

__all__ = ["_load_pyfunc"]
