"""Files: reading and writing tables, saved results and checkpoints."""
