"""From a path to text, whatever its encoding and line ends."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from snowstan.base.errors import InputError
from snowstan.base.remarks import Remark

MOST_BYTES = 500_000_000
MOST_ROWS = 10_000_000
MOST_COLUMNS = 1_000

_MARKED = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_REMEDIES = (
    "Save it as UTF-8, or name its encoding with --encoding, such as cp1251 or gbk.",
    "Save it as UTF-8.",
)


class OptionError(InputError):
    """A refusal that advises an option. `without_option` is for a file that no option reaches.

    `option` is its keyword, where a caller has a twin of it to advise in its place.
    """

    def __init__(
        self, problem: str, advice: str = "", otherwise: str = "", option: str = ""
    ) -> None:
        super().__init__(f"{problem} {advice}".strip())
        self.problem, self.advice, self.option = problem, advice, option
        self.without_option = f"{problem} {otherwise}".strip()


def refuse_size(name: str, count: int, most: int, what: str) -> None:
    """Raise `InputError` if a file has more than `most` of something."""
    if count > most:
        raise InputError(
            f"{name} is too large: the limit is {most:,} {what}. Keep only the part that you need."
        )


def read_bytes(path: Path) -> bytes:
    """A file's content, unpacked if it is gzipped."""
    try:
        if path.is_dir():
            raise InputError(
                f"{path} is a folder. Name a file. For one file per core, name each in a `file` "
                "column of the cores table, and give that table with --cores."
            )
        refuse_size(str(path), path.stat().st_size, MOST_BYTES, "bytes")
        with path.open("rb") as file:
            content = _up_to_limit(file)
        if content.startswith(b"\x1f\x8b"):
            content = _up_to_limit(gzip.GzipFile(fileobj=io.BytesIO(content)))
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist. Check the path.") from error
    except (OSError, EOFError, ValueError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {reason}.") from error
    refuse_size(str(path), len(content), MOST_BYTES, "bytes")
    return content


def decode(content: bytes, name: str, encoding: str | None, log: list[Remark]) -> str:
    """Text with plain line ends. `encoding` serves where the content is not Unicode."""
    marked = next((codec for mark, codec in _MARKED if content.startswith(mark)), None)
    codec = marked or _unmarked_utf16(content) or "utf-8"
    try:
        text = content.decode(codec)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if codec != "utf-8":
            raise InputError(
                f"{name}, row {line}: this is not {codec.removesuffix('-sig').upper()}, the "
                "encoding that the file starts in. Save it again as UTF-8."
            ) from error
        text = _legacy(content, name, line, encoding, log)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        # Fixed-width exports pad a cell with NULs. Anywhere else they mean damage.
        text = re.sub(r'(?<!\0)\0+(?=[,;\t\n" ]|\Z)', "", text)
        if "\0" in text:
            raise _not_text(name)
    # DOS ended a file with Ctrl-Z.
    return text.removesuffix("\x1a")


def _up_to_limit(file: io.BufferedIOBase) -> bytes:
    content = bytearray()
    while len(content) <= MOST_BYTES and (block := file.read(1 << 22)):
        content += block
    return bytes(content)


def _unmarked_utf16(content: bytes) -> str | None:
    head = content[:400]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) / 3, 10 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _not_text(name: str) -> InputError:
    return InputError(f"{name} is not text, a workbook or NetCDF, or is damaged. Save it as CSV.")


def _legacy(content: bytes, name: str, line: int, encoding: str | None, log: list[Remark]) -> str:
    if encoding is not None:
        try:
            return content.decode(encoding)
        except (LookupError, ValueError) as error:
            raise OptionError(f"{name} is not in the encoding {encoding!r}.", *_REMEDIES) from error
    if b"\0" in content[:2000]:
        raise _not_text(name)
    # Western accents come singly or in pairs. Longer runs, or UTF-8's own pairs, mean another
    # script or a mixture, which Windows-1252 would garble.
    if re.search(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]", content):
        raise OptionError(f"{name}, row {line}: the encoding is not UTF-8.", *_REMEDIES)
    text = content.decode("cp1252")
    at = next(re.finditer(r"[^\0-\x7f]", text)).start()
    words = re.findall(r'[^\s,;"]+', text[max(at - 20, 0) : at + 20])
    example = next((word for word in words if not word.isascii()), text[at])
    note = "The encoding is not UTF-8 and was taken to be Windows-1252 (--encoding names another)"
    log.append(Remark("assumed", note, source=name, detail=f"giving {example!r}"))
    return text
