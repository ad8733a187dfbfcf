"""What runs on a workstation: recipes, signatures, bundles, deltas, and carried reports."""
