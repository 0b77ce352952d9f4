"""Files: results that are saved and opened again."""
