"""The `surveyjax` command."""

from surveyjax.workflow.command.app import main

__all__ = ["main"]
