"""Reactions, their rates and the built-in models."""
