"""The kinds and keys that saved files hold. `python -m tests.pinned.schema` records new ones."""

from surveyjax.io.saved.schema import SCHEMA
from tests.pinned import records


def entries():
    """Each kind's keys. A key that came later than its kind has an entry of its own."""
    first = {kind: sorted(record.fields) for kind, record in SCHEMA.items()}
    first |= records.read("schema")
    later = ((kind, key) for kind in SCHEMA for key in SCHEMA[kind].fields.keys() - first[kind])
    return first | {f"{kind}.{key}": [key] for kind, key in later}


if __name__ == "__main__":
    records.add("schema", entries())
