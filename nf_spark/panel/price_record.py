"""How well a panel's receipts tell each item's prices. docs/shelf-prices.md says how that is measured."""

# An item's prices are uncertain if a smaller share of them is known.
WELL_KNOWN = 0.6
# The record's columns, with the values of an item whose prices were given.
GIVEN_PRICES = {"prices_known": 1.0, "two_prices": False, "always_bought": False}
# The flags on elasticities that follow from it.
DOUBTS = {
    "uncertain_prices": "the receipts do not tell their shelf prices well",
    "two_prices": "they sell at two prices at once, as if one code covered two sizes",
    "always_bought": "nearly every trip buys in their category, so nobody is seen to walk away",
}
