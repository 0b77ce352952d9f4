"""A text file's content as UTF-8, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO

import pyarrow

from surveyjax.errors import listing
from surveyjax.io import limits
from surveyjax.io.read.request import ReadRequest
from surveyjax.io.text import encoding_of

COMPRESSED = (".gz", ".bz2", ".xz", ".zip", ".zst")
CHUNK = 1 << 22
OTHER_FORMATS = {b"<stata_dta>": ".dta", b"PAR1": ".parquet", b"$FL": ".sav", b"\xd0\xcf": ".xls"}
NOT_WESTERN = (
    "the file is neither UTF-8 nor Western Windows text. Save it as UTF-8, or give its "
    'encoding=, such as "cp1250", "cp1251", "gb18030", "shift_jis" or "mac_roman".'
)
WINDOWS = "surveyjax.windows"


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are Western Windows text. Appended files can hold both."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.start + 1].decode("cp1252"), error.start + 1


codecs.register_error(WINDOWS, _as_windows)


def raw_content(request: ReadRequest) -> pyarrow.Buffer:
    """The file's bytes, unpacked if they are compressed, and else mapped."""
    if (content := _unpacked(request)) is not None:
        return content
    with pyarrow.memory_map(str(request.path)) as file:
        return file.read_buffer()


def utf8_content(request: ReadRequest) -> pyarrow.Buffer:
    """An Arrow buffer. A plain UTF-8 file stays mapped."""
    content = raw_content(request)
    start = content[:4096].to_pybytes()
    for signature, suffix in OTHER_FORMATS.items():
        if start.startswith(signature) and b"\0" in start:
            raise request.error(f"this is a {suffix} file, not text. Rename it.")
    encoding = request.encoding or (
        "utf_8" if b"\0" not in start and _is_utf8(content) else encoding_of(content.to_pybytes())
    )
    if encoding is None:
        raise request.error(NOT_WESTERN)
    if not request.encoding and encoding == "cp1252":
        content = _from_windows(content, request)
    elif request.encoding or encoding not in ("ascii", "utf_8"):
        try:
            content = _recoded(content, encoding, "strict", request)
        except UnicodeError as error:
            raise request.error(
                f"the file is not in {encoding} ({getattr(error, 'reason', error)}). Give the "
                "encoding= that it was saved in, or save it as UTF-8."
            ) from None
    return content[3:] if content[:3].to_pybytes() == codecs.BOM_UTF8 else content


def _is_utf8(content: pyarrow.Buffer) -> bool:
    """Checked in place. Detection would copy the file, and take a fifth of the time to read it."""
    ends = pyarrow.array([0, len(content)], pyarrow.int64()).buffers()[1]
    try:
        pyarrow.LargeStringArray.from_buffers(1, ends, content).validate(full=True)
    except pyarrow.ArrowInvalid:
        return False
    return True


def _chunks(content: pyarrow.Buffer) -> Iterator[bytes]:
    return (content[at : at + CHUNK].to_pybytes() for at in range(0, len(content), CHUNK))


def _unpacked(request: ReadRequest) -> pyarrow.Buffer | None:
    """Compression is known by the first bytes, since downloads often keep a stale name."""

    path = request.path
    with path.open("rb") as file:
        start = file.read(10)
    stream: io.BufferedIOBase | IO[bytes]
    try:
        with ExitStack() as stack:
            if start.startswith(b"\x1f\x8b"):
                stream = stack.enter_context(gzip.open(path))
            elif re.match(rb"BZh\d1AY&SY", start):
                stream = stack.enter_context(bz2.open(path))
            elif start.startswith(b"\xfd7zXZ"):
                stream = stack.enter_context(lzma.open(path))
            elif start.startswith(b"\x28\xb5\x2f\xfd"):
                stream = stack.enter_context(pyarrow.input_stream(path, compression="zstd"))
            elif start.startswith(b"PK\x03\x04"):
                archive = stack.enter_context(zipfile.ZipFile(path))
                stream = stack.enter_context(archive.open(_only_table(archive, request)))
            else:
                return None
            return _gathered(iter(lambda: stream.read(CHUNK), b""), request)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as why:
        raise request.error(f"the file cannot be unpacked ({why}). Copy it again.") from None


def _only_table(archive: zipfile.ZipFile, request: ReadRequest) -> str:
    names = [name for name in archive.namelist() if not re.search(r"^__MACOSX|/$", name)]
    if "xl/workbook.xml" in names:
        raise request.error("this is a workbook, not text. Rename it to end in .xlsx.")
    tables = [name for name in names if name.lower().endswith((".csv", ".tsv", ".tab"))]
    tables = tables or [name for name in names if name.lower().endswith(".txt")]
    if len(tables) != 1:
        raise request.error(
            f"the archive must hold one CSV or TSV file, but holds {listing(names)}. Unpack it."
        )
    return tables[0]


def _gathered(pieces: Iterator[bytes], request: ReadRequest) -> pyarrow.Buffer:
    whole = pyarrow.BufferOutputStream()
    for piece in pieces:
        whole.write(piece)
        if whole.tell() > limits.MOST_UNPACKED_BYTES:
            raise request.error(
                f"the text is over {limits.MOST_UNPACKED_BYTES / 1e9:g} GB, the limit for a file "
                "that is compressed or not in UTF-8. Save it as plain UTF-8, or as Parquet."
            )
    return whole.getvalue()


def _decoded(content: pyarrow.Buffer, encoding: str, errors: str) -> Iterator[str]:
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    yield from map(decoder.decode, _chunks(content))
    yield decoder.decode(b"", final=True)


def _recoded(
    content: pyarrow.Buffer, encoding: str, errors: str, request: ReadRequest
) -> pyarrow.Buffer:
    return _gathered((text.encode() for text in _decoded(content, encoding, errors)), request)


def _from_windows(content: pyarrow.Buffer, request: ReadRequest) -> pyarrow.Buffer:
    """Western text has its accents among plain letters. Other scripts come in runs."""
    sample = next((chunk for chunk in _chunks(content) if not chunk.isascii()), b"")
    try:
        recoded = _recoded(content, "utf-8", WINDOWS, request)
        text = sample.decode("utf-8", WINDOWS)
    except UnicodeError:
        recoded, text = None, ""
    foreign = len(re.findall(r"[^\0-\x7f]", text))
    in_runs = sum(map(len, re.findall(r"[^\0-\x7f]{3,}", text)))
    if recoded is None or in_runs > foreign / 4 or b"\0\0" in sample:
        raise request.error(NOT_WESTERN)
    example = re.search(r"\w{0,15}[^\0-\x7f]\w{0,15}", text)
    request.note(
        f"read as Western Windows text, which gives {example[0] if example else ''!r}. If that "
        "is garbled, give encoding=."
    )
    return recoded
