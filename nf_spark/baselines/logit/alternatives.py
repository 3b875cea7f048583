"""A category's alternatives: its best sellers, and one option that pools the rest."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nf_spark.estimators.design import Design


def rank_items(design: Design, purchases: np.ndarray) -> np.ndarray:
    """[items] Each item's alternative: its sales rank in its category, or for the long tail the pooled option."""
    catalogue, rank = design.catalogue, np.empty(len(purchases), np.int64)
    rank[np.lexsort((-purchases, catalogue.category_of))] = np.arange(len(purchases))
    return np.minimum(rank - catalogue.starts[catalogue.category_of], design.settings.logit.top_items)


@dataclass(frozen=True, eq=False)
class Alternatives:
    """`items` locates the category in the catalogue. The rest are [its items].

    `rate` holds smoothed training purchases per trip, and `reference` the price term at the item's mean price.
    """

    items: slice
    alternative: np.ndarray
    rate: np.ndarray
    reference: np.ndarray
    in_logs: bool

    @classmethod
    def of(cls, design: Design, category: int, alternative: np.ndarray, rate: np.ndarray) -> "Alternatives":
        start, in_logs = design.catalogue.starts[category], design.settings.logit.price == "log"
        items = slice(start, start + design.catalogue.widths[category])
        reference = design.reference.log_price if in_logs else design.reference.price
        return cls(items, alternative[items], rate[items], reference[items], in_logs)

    def __len__(self) -> int:
        return int(self.alternative.max()) + 1

    @cached_property
    def members(self) -> np.ndarray:
        """[alternatives, items] 1 where the item belongs."""
        return np.eye(len(self))[:, self.alternative]

    @cached_property
    def rates(self) -> np.ndarray:
        return self.members @ self.rate

    @cached_property
    def shares(self) -> np.ndarray:
        """[alternatives, items] Each item's share of its alternative."""
        return self.members * self.rate / self.rates[:, None]

    @cached_property
    def centres(self) -> np.ndarray:
        """[alternatives] The price term at mean prices."""
        return self.shares @ self.reference

    def centred_prices(self, price: np.ndarray) -> np.ndarray:
        """[rows, items] The price term less its reference."""
        return (np.log(price) if self.in_logs else price) - self.reference

    def offers(self, centred: np.ndarray, available: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From [rows, items] to [alternatives, rows]: the mean centred price of what is on offer, and its share."""
        on_offer = self.shares @ available.T
        return self.means(centred, available, on_offer), on_offer

    def means(self, values: np.ndarray, available: np.ndarray, on_offer: np.ndarray) -> np.ndarray:
        """From [rows, items] to [alternatives, rows]: the mean over what is on offer, given its share `on_offer`."""
        return self.shares @ np.where(available, values, 0).T / np.where(on_offer > 0, on_offer, 1)

    def split(self, probability: np.ndarray, on_offer: np.ndarray, available: np.ndarray) -> np.ndarray:
        """[rows, items] Divide probabilities [alternatives, rows] among the available items, by their shares."""
        return (probability / np.where(on_offer > 0, on_offer, 1)).T @ self.shares * available
