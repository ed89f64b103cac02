"""Estimates of the mesh's error, and the loop that refines the mesh until they are met."""
