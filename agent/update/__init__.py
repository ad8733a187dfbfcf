"""The update itself. Knows backends and handlers only as protocols."""
