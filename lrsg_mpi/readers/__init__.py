"""Meshes, matrices and tables: from bytes to objects."""
