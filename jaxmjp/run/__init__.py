"""The host side: starting points, the driver, and results."""
