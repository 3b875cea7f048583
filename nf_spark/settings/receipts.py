"""How faults of the receipts are mended, and which findings stop a job."""

from typing import Literal

from nf_spark.settings.base import Section


class ReceiptSettings(Section):
    fail_on: Literal["never", "error", "warning"] = "never"
