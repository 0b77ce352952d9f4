"""Missing values: describing them, imputing them, and pooling the analyses."""
