"""What past promotions earned."""
