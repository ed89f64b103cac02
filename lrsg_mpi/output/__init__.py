"""Summaries, CSV, ParaView files and plots."""
