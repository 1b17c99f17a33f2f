"""Rows to predict, their links to the training units, and conditioning on labels."""
