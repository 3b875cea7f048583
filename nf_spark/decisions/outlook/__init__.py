"""The weeks ahead, as forecasts, prices, coupons and delistings all see them. docs/forecast.md has the method."""
