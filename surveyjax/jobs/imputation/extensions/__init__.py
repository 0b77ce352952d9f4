"""The extensions of the baseline model, one to a module. `base` says what each may declare."""
