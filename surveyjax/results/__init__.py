"""What jobs return: results, their tables and plots, and their storage."""
