"""Cross-fitted learners, the labels around a unit, and the model that weighs them."""
