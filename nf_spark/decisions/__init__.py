"""What to do with a fitted model: elasticities, what-ifs, coupons and recommendations."""
