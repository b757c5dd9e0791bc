"""Polyhedral geometry: cutting cells, integrating over them, and double description."""
