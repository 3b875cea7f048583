"""Purchase history: features of what happened before a trip, as decayed counts. It holds no parameter of a fit."""
