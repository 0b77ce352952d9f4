"""What jobs return: results, with their tables and plots."""
