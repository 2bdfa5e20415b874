"""CSV files in which a spreadsheet finds no formula."""

from pathlib import Path
from typing import Any

import pandas as pd

from lifestage.io.files import replacing

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")  # noqa: RUF001


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write a table whose only texts are its column names and its Categoricals' labels."""
    frame, texts = frame.rename(columns=_as_text), list(frame.columns)
    for name, column in frame.select_dtypes("category").items():
        frame[name] = column.cat.rename_categories(_as_text)
        texts += list(column.cat.categories)
    # Without the mark, Excel reads UTF-8 in the local code page.
    encoding = "utf-8" if all(str(text).isascii() for text in texts) else "utf-8-sig"
    with replacing(path) as file:
        frame.to_csv(file, index=False, encoding=encoding)


def _as_text(text: Any) -> Any:
    is_risky = isinstance(text, str) and text.lstrip().startswith(_FORMULA_STARTS)
    return f"'{text}" if is_risky else text
