"""Moves and chains on the exact posterior."""
