"""Offline updates: a recipe and its files in one archive."""
