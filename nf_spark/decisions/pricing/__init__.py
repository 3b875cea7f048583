"""The rules of a price plan, and its solver. Demand enters only through the function `respond`."""
