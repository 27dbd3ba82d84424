"""The adaptive loop, its settings, limits, records and checkpoints."""
