"""Solutions, their statistics and their files."""
