"""The forward-backward engine over a moving box of states."""
