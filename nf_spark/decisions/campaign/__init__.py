"""Which households get which coupons."""
