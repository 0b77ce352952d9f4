"""From users' files and formulas to checked arrays."""
