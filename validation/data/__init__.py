"""Readers of recordings and arrays, and synthetic and stressed data."""
