"""Distributions, chaos bases and Karhunen-Loeve expansions."""
