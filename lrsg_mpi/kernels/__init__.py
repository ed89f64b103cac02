"""Compiled loops, and what compiles and caches them."""
