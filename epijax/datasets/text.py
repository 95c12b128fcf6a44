"""Bytes to text, and names to a form in which their spellings compare equal."""

import codecs
import functools
import re
import unicodedata
from collections.abc import Callable, Iterable

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NON_LATIN_PAGES = ["cp1251", "gb18030", "cp932", "cp949"]
_SAMPLE = 1 << 20


def decode(data: bytes) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a Windows code page, without its mark."""
    if encoding := _wide_encoding(data):
        return data.decode(encoding, "replace").lstrip("\ufeff")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        pass
    if encoding := _non_latin_page(data[:_SAMPLE]):
        return data.decode(encoding, "replace")
    # Byte by byte, so that UTF-8 with one pasted Windows letter keeps its other accents.
    escaped = data.decode("utf-8-sig", "surrogateescape")
    return re.sub("[\udc80-\udcff]", _as_western, escaped)


def guessed_page(data: bytes) -> str | None:
    """The code page that `decode` infers from the look of a script, which may be wrong."""
    return None if data.isascii() or _wide_encoding(data) else _non_latin_page(data[:_SAMPLE])


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 3 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _non_latin_page(sample: bytes) -> str | None:
    """Western text has its accents one or two at a time; other scripts come in runs."""
    runs = re.findall(rb"[\x80-\xff]{3,}", sample)
    if sum("\ufffd" in run.decode("utf-8", "replace") for run in runs) <= len(runs) / 2:
        return None
    import charset_normalizer

    words = b" ".join(re.findall(rb"[\x80-\xff][\x40-\xff]*", sample)[:2000])
    best = charset_normalizer.from_bytes(words, cp_isolation=_NON_LATIN_PAGES).best()
    return best.encoding if best else None


def _as_western(escaped: re.Match[str]) -> str:
    return bytes([ord(escaped[0]) - 0xDC00]).decode("cp1252", "replace")


@functools.lru_cache(maxsize=8192)
def snake_case(name: str) -> str:
    """`Città (ICU)` becomes `citta_icu`."""
    letters = unicodedata.normalize("NFKD", name).casefold()
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return "_".join(re.findall(r"[^\W_]+", bare))


@functools.lru_cache(maxsize=8192)
def fold(name: str) -> str:
    """A name without its case, accents, spaces and punctuation."""
    return snake_case(name).replace("_", "")


def closest_spelling(wanted: str, names: Iterable[str]) -> str | None:
    """The one name that is spelt most like `wanted`, so that `A+` is not `A-`, nor `1` `01`."""
    names = [name for name in dict.fromkeys(names) if name]
    keys: tuple[Callable[[str], str], ...] = (str, str.casefold, fold, _unpadded)
    for key in keys:
        if key(wanted) and (found := [name for name in names if key(name) == key(wanted)]):
            return found[0] if len(found) == 1 else None
    return None


def _unpadded(code: str) -> str:
    return code.lstrip("0")


def quoted(argument: str) -> str:
    """An option's value as it would be typed in any shell."""
    return argument if re.fullmatch(r"[\w=.+-]+", argument) else f'"{argument}"'


def listing(names: list[str], limit: int = 25, *, longest: int = 45) -> str:
    """Names for a message, cut short if there are many."""
    shown = ", ".join(x if len(x) <= longest else f"{x[: longest - 3]}..." for x in names[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit} more"
