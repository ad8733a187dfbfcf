"""Transactional whole-system updates for Linux gateways."""

__version__ = "0.1.0"
