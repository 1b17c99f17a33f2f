"""The parts of regression that all model families share, on bare arrays."""
