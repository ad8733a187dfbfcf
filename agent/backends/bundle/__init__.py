"""Offline updates: a recipe and its files in one archive, and reports carried back in a file."""
