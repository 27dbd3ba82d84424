"""Finds thin layers, and decides from level to level how to slice them."""
