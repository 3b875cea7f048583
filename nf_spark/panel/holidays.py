"""A country's holidays, from the package of that name."""

import datetime
from collections.abc import Collection

import holidays

from nf_spark.errors import NFSparkError


def named_holidays(
    country: str, years: range, setting: str, without: Collection[str] = ()
) -> list[tuple[str, datetime.date]]:
    """Public and unofficial ones alike, each on its own date and not on the day off that stands in for it.

    `without` names the package's categories to leave out.
    """
    try:
        kinds = [kind for kind in holidays.country_holidays(country).supported_categories if kind not in without]
    except NotImplementedError:
        raise NFSparkError(f"{setting}: '{country}' is not a country code such as US.") from None
    known = holidays.country_holidays(country, years=years, categories=kinds, observed=False, language="en_US")
    return [(name, date) for date in known for name in known.get_list(date)]
