"""How one module is changed."""
