"""From typed tables to a panel of trips, and back. Spark writes panels; Arrow reads them."""
