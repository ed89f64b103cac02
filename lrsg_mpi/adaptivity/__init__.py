"""Error estimates, and the loop that refines until they are met."""
