"""Finds set-up faults. Changes nothing, on the device or on the server."""
