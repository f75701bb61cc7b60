"""Text files in whatever encoding they were saved."""

import codecs
import warnings
from pathlib import Path

from gpubeam.names import option

MAX_TEXT_BYTES = 2**27
# UTF-32's marks come first, since one of them begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def _detect(path: Path, content: bytes) -> str:
    even, odd = content[:4096:2].count(0), content[1:4096:2].count(0)
    if max(even, odd) > min(len(content), 4096) // 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        content.decode()
    except UnicodeDecodeError as error:
        if b"\0" not in content:
            # Only names can be misread: digits are the same in every code page.
            line = content.count(b"\n", 0, error.start) + 1
            message = f"{path}, line {line}: not UTF-8, so read as Windows-1252"
            warnings.warn(f"{message}; {option('encoding')} overrules", stacklevel=2)
        return "latin-1" if set(content) & {0x81, 0x8D, 0x8F, 0x90, 0x9D} else "cp1252"
    return "utf-8"


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text with plain newlines. A byte-order mark overrules `encoding`."""
    with path.open("rb") as file:
        content = file.read(MAX_TEXT_BYTES + 1)
    if len(content) > MAX_TEXT_BYTES:
        raise ValueError(f"{path} is too large for a table: over {MAX_TEXT_BYTES:,} bytes")
    marked = [name for mark, name in _MARKS.items() if content.startswith(mark)]
    encoding = marked[0] if marked else encoding or _detect(path, content)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise ValueError(f"there is no text encoding named {encoding!r}") from None
    except UnicodeDecodeError as error:
        raise ValueError(f"{path}, byte {error.start}: not valid {encoding}") from None
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise ValueError(f"{path} is not text; save a spreadsheet as CSV")
    return (
        text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    )
