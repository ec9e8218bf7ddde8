"""A file's bytes and lines, however it was saved, and errors that name a line."""

import codecs
import gzip
import importlib
import io
import math
import os
import re
import unicodedata
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

from .._core.checks import within_limit
from .._shapes.octree import BuildOptions

_BYTES_PER_BYTE = 12  # Parsing takes this much memory for each byte of a file.
_BOMS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
# Editors leave typeset minus signs and invisible marks in files.
_CLEANUP = str.maketrans({"\u2212": "-"} | dict.fromkeys("\ufeff\u200b\x1a"))
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[EeDd][+-]?\d+)?", re.ASCII)
_FORTRAN = str.maketrans("Dd", "ee")


class Fault(Exception):
    """An error in the line that is being read."""


class File(NamedTuple):
    """A file's content, after any gzip."""

    path: Path
    data: bytes
    options: BuildOptions

    @classmethod
    def open(cls, path: str | os.PathLike[str], options: BuildOptions) -> Self:
        path, limit = Path(path).expanduser(), options.max_bytes
        size = path.stat().st_size
        within_limit(f"Reading {path}", size * _BYTES_PER_BYTE, "bytes", "max_bytes", limit)
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            unpacked = io.BytesIO()
            try:
                with gzip.open(io.BytesIO(data)) as file:
                    while size := unpacked.write(file.read(2**22)) and unpacked.tell():
                        cost = size * _BYTES_PER_BYTE
                        within_limit(f"Unpacking {path}", cost, "bytes", "max_bytes", limit)
            except (EOFError, OSError, zlib.error) as error:
                raise ValueError(f"{path} is a damaged gzip file: {error}.") from None
            data = unpacked.getvalue()
        return cls(path, data, options)

    def sibling(self, name: str) -> Self:
        """Return the file that this one refers to as `name`."""
        path = self.path.parent / name.strip("\"'")
        if not path.is_file():
            path = self.path.parent / name.strip("\"'").replace("\\", "/")
        if not path.is_file():
            raise Fault(f"there is no file {path}. Give its path from this file's folder")
        return self.open(path, self.options)

    def text(self) -> str:
        """Return the decoded text, with `\\n` at the end of each line."""
        data = self.data
        encoding = next((name for name in _BOMS if data.startswith(_BOMS[name])), "utf-8")
        if encoding == "utf-8" and 0 in data[:2]:
            encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:  # A legacy code page matters only in the comments.
            text = data.decode("cp1252" if encoding == "utf-8" else encoding, "replace")
        if not text.isascii():
            text = unicodedata.normalize("NFC", text)
        return re.sub(r"\r+\n|\r", "\n", text.translate(_CLEANUP))

    def lines(self, text: str | None = None) -> "Lines":
        return Lines(self, (self.text() if text is None else text).split("\n"))

    def error(self, cause: str) -> ValueError:
        return ValueError(f"{self.path} {cause}.")


class Lines(Iterator[str]):
    """An iterator over lines. As a context, it places a `Fault` at the last one read."""

    def __init__(self, file: File, lines: list[str]):
        self.file, self.all, self.number = file, lines, 0

    def __next__(self) -> str:
        if self.number == len(self.all):
            raise StopIteration
        self.number += 1
        if not self.number % 2**14:
            self._bar.update(2**14)
        return self.all[self.number - 1]

    def __enter__(self) -> Self:
        self._bar = self.file.options.bar(len(self.all), "lines")
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        self._bar.update(self._bar.total - self._bar.n)
        self._bar.close()
        if isinstance(error, Fault):
            # A file that ends too soon is at fault in its last line with any text.
            while self.number > 1 and not self.all[self.number - 1].strip():
                self.number -= 1
            quoted = self.all[self.number - 1].strip()[:80]
            place = f"{self.file.path}, line {self.number}, {quoted!r}"
            raise ValueError(f"{place}: {error}.") from None


def split_rows(lines: Iterable[str]) -> Iterator[list[str]]:
    """Return the words of each line that has any before a `#`."""
    return filter(None, (line.split("#")[0].split() for line in lines))


def is_number(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word))


def number(word: str) -> float:
    if is_number(word) and math.isfinite(value := float(word.translate(_FORTRAN))):
        return value
    raise Fault(
        f"{word[:20]!r} is not a finite number. Write numbers like -1.5 or 2e-3, with a "
        "decimal point and with spaces between them"
    )


def whole(word: str) -> int:
    if (value := number(word)) % 1 or abs(value) >= 2**31:
        raise Fault(f"{word[:20]!r} is not a whole number below 2³¹")
    return int(value)


def numbers(words: list[str], form: str, keyword: str = "") -> list[float]:
    """Return the numbers in `words`, which must hold one for each name in `form`."""
    values = list(map(number, words))
    if len(values) != len(form.split()):
        raise Fault(f"found {len(values)} numbers. Write {keyword and keyword + ' '}{form}")
    return values


def space_minus(line: str) -> str:
    """Return the line with the space before a minus that fixed columns may leave out."""
    return re.sub(r"(?<=\d)-(?=[\d.])", " -", line)


def require(module: str, file: File) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ModuleNotFoundError(
            f"Reading {file.path.name} needs {package}. Install jaxsausage's `files` "
            "extra: pip install 'jaxsausage[files]'",
            name=package,
        ) from error
