"""The extended linear expenditure system with infrequent purchases (Valenzuela, chapter 7)."""
