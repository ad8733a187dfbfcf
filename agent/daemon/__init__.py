"""Assembles the agent and runs it: the poll loop, signals and systemd."""
