"""Padded paths: simulation, density and candidate times."""
