"""Jobs as lists of steps, which the command and batches both run."""
