"""Callbacks in the schema of ThingSpace Software Management, sent and received."""
