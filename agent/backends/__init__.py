"""Where offers come from and reports go."""
