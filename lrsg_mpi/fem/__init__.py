"""Meshes, partitions and assembly."""
