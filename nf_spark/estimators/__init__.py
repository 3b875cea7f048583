"""The interface of fitted models, the situation of a trip, and what all models' folders share."""
