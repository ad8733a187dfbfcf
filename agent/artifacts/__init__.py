"""Downloading, verifying and caching by content."""
