"""The encoding of a user's text file."""

# In order of preference. Given any more to choose from, charset-normalizer garbles Spanish.
ENCODINGS = ["ascii", "utf_8", "utf_32", "utf_16", "cp1252", "utf_16_le", "utf_16_be"]


def encoding_of(content: bytes) -> str | None:
    """A form of Unicode, or Western Windows text; None if it is neither."""
    from charset_normalizer import from_bytes

    # A table is far untidier than the prose for which the default threshold was chosen.
    matches = from_bytes(content, cp_isolation=ENCODINGS, threshold=1, preemptive_behaviour=False)
    return min((match.encoding for match in matches), key=ENCODINGS.index, default=None)
