"""What the agent remembers, in SQLite."""
