"""Speed and coverage of `equivalence_scales`."""
