"""The parts of `sklearn_spatial.pipeline.Pipeline`."""
