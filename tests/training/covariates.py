"""Shift terms that the package knows nothing of. Each is declared here and nowhere else."""

import numpy as np

from nf_spark.model.term import Axis, Covariate, Latent, Role, Term


def on_display(day, item):
    """Each item has a display in one week of four."""
    return ((day + 1) // 7 + item) % 4 == 0


def is_payday(day):
    return day % 14 < 3


def _log_cut(rows):
    return np.log(rows.price / rows.reference_price)


DISPLAY = Term(
    "display",
    Role.SHIFT,
    Covariate(lambda rows: on_display(rows.day, rows.column("item_id").astype(int)), reference=0.25),
    (Latent("display_overall", Axis.OVERALL, 3.0, learned=False), Latent("display_category", Axis.CATEGORY)),
    stages=("item",),
)
CURVATURE = Term(
    "curvature",
    Role.SHIFT,
    Covariate(lambda rows: _log_cut(rows) ** 2, price_derivative=lambda rows: 2 * _log_cut(rows), reference=0.02),
    (Latent("curvature", Axis.OVERALL, 10.0, learned=False),),
    stages=("item",),
)
PAYDAY = Term(
    "payday",
    Role.SHIFT,
    Covariate(lambda rows: is_payday(rows.day), reference=3 / 14),
    (Latent("payday", Axis.OVERALL, 3.0, learned=False),),
    stages=("category",),
)
# Two columns, by option, of the zone and of the household.
LOCAL = Term(
    "local",
    Role.SHIFT,
    Covariate(lambda rows: [rows.zone == "north", (rows.household_id > "h11") * (rows.day % 3)]),
    (Latent("local", Axis.OPTION),),
    columns=2,
)
