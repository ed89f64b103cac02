"""Users' formulas, parsed and never run as code."""
