"""Checks of a stored result against its problem."""
