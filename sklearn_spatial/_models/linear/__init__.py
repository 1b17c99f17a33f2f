"""The linear spatial lag model, by two-stage least squares."""
