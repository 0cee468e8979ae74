"""Text files, in the encodings and with the line ends that editors give them."""

import codecs
import io


def decoded(data: bytes) -> str | None:
    """With each line end as a line feed, and no space before it. None if the data are binary."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    if b"\0" in data:
        return None
    try:
        text = data.decode("utf-8-sig")
    except UnicodeDecodeError:  # Only names and comments can differ, and a wrong name is an error.
        text = data.decode("cp1252", errors="replace")
    return "\n".join(line.rstrip() for line in io.StringIO(text, newline=None).read().split("\n"))


def lines_of(data: bytes) -> list[str]:
    """Stripped. The last is empty if the text ends with a line end."""
    if (text := decoded(data)) is None:
        raise ValueError("it is not a text file")
    return [line.strip() for line in text.split("\n")]
