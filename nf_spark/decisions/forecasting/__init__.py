"""Units, revenue and profit in the weeks ahead."""
