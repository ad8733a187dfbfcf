"""The control API: what a running daemon shows and does for people and programs on its host."""
