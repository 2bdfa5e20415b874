"""The one way in which the bytes of a user's file become text."""

import json


def decoded(content: bytes) -> str:
    """Return the text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, without its mark.

    The first encoding that fits is taken. Detectors that weigh letters misread short files.
    """
    from bs4 import UnicodeDammit

    # UTF-16 without a mark may be valid UTF-8, so only its zero bytes tell, as in JSON.
    # Latin-1 has the accents of Windows-1252, and also the five bytes that it leaves undefined.
    encodings = [json.detect_encoding(content), "cp1252", "latin-1"]
    return str(UnicodeDammit(content, user_encodings=encodings).unicode_markup) if content else ""
