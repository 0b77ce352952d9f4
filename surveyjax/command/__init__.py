"""The `surveyjax` command."""

from surveyjax.command.app import main

__all__ = ["main"]
