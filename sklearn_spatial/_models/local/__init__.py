"""Models whose lag varies over the map."""
