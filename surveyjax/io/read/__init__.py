"""The one reader of users' tables."""

from surveyjax.io.read.arguments import Data, Source, as_frame, unread_columns
from surveyjax.io.read.reader import read

__all__ = ["Data", "Source", "as_frame", "read", "unread_columns"]
