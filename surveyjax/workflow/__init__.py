"""Configs, the command, its report, and batches."""
