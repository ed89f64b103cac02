"""Statistics of a solution, and its quantities."""
