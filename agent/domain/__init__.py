"""Pure rules and the protocols between the layers. No I/O."""
