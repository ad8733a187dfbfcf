"""The long-running agent, and the wiring of all its parts."""
