"""A GPU beside its machine's CPU: the same answers, and how much sooner."""
