"""A long CSV file, which is read by columns, gives what reading each cell gives."""

import numpy as np
import pandas as pd
import pytest

from lifestage.exceptions import InvalidDataError
from lifestage.io import data_files, long_csv
from lifestage.io.tables import read_table
from lifestage.problem import Axis

N = 400
FRAME = pd.DataFrame(
    {
        "id": np.arange(N) // 3,
        "health": np.resize(["good", "none", "Good "], N),
        "x": np.random.default_rng(0).normal(0, 1000, N),
        "wage": np.resize([1.25, np.nan, 3.0], N),
    }
)
PLAIN = FRAME.to_csv(index=False)
LAST = "7,good,1.5,2\n"
FILES = {
    "plain": PLAIN,
    "windows": PLAIN.replace("\n", "\r\n").encode("utf-16"),
    "old mac": PLAIN.replace("\n", "\r"),
    "german": FRAME.to_csv(index=False, sep=";", decimal=",", na_rep="NA"),
    "declared": "sep=|\n" + FRAME.to_csv(index=False, sep="|", na_rep="."),
    "quoted": FRAME.to_csv(index=False, quoting=1),
    "spaced": PLAIN.replace(",", " , "),
    "title": "Wave 3\n\n" + PLAIN,
    "row names": FRAME.to_csv(),
    "trailing commas": PLAIN.replace("\n", ",\n"),
    "blank rows": PLAIN + "\n,,,\n" + LAST + "\n\n",
    "a row of gaps": PLAIN + "NA,,NA,\n",
    "a late fraction": PLAIN + "1000.5,good,1,2\n",
    "late thousands": PLAIN + '7,good,"1,250.5",2\n',
    "late text": PLAIN + "7,good,lots,2\n",
    "late infinity": PLAIN + "7,good,inf,2\n",
    "a short row": PLAIN + "7,good,1\n",
    "a long row": PLAIN + "7,good,1,2,3\n",
    "two lines": PLAIN + '7,"good\n",1,2\n' + LAST,
    "long ids": FRAME.assign(id=FRAME.id + 2**60).to_csv(index=False),
    "thousands by another column": FRAME.assign(wage="1.250").to_csv(
        index=False, sep=";", decimal=","
    ),
    "in doubt": FRAME.assign(x=1, wage="1.250").to_csv(index=False, sep=";"),
}


def outcome(path):
    """Return all that can be read, with the words of an error in place of what cannot."""

    def attempt(read):
        try:
            return np.asarray(read()).tolist()
        except InvalidDataError as error:
            return str(error).partition(" in line ")[2].partition(" Did you")[0] or str(error)

    if isinstance(found := attempt(lambda: read_table(path).lines), str):
        return found
    table, digits = read_table(path), Axis("id", 200, labels=tuple(map(str, range(199, -1, -1))))
    reads = [
        lambda: table.groups("id"),
        lambda: table.column(digits),
        lambda: table.column(Axis("health", 2, labels=("none", "good"))),
        lambda: table.numbers("x"),
        lambda: table.numbers("wage", np.flatnonzero(~table.missing("wage"))),
        lambda: table.plain("id").astype(str),
    ]
    return [found, list(table.columns), *map(attempt, reads)]


@pytest.mark.filterwarnings("ignore:.*is taken for a title")
@pytest.mark.parametrize("name", FILES)
def test_both_readers_agree(name, tmp_path, monkeypatch):
    content, path = FILES[name], tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    expected, used, read = outcome(path), [], long_csv.read_columns
    monkeypatch.setattr(data_files, "_HEAD", 2000)
    monkeypatch.setattr(long_csv, "read_columns", lambda *x: used.append(read(*x)) or used[-1])
    assert outcome(path) == expected
    assert (used[0] is None) == (name in ("old mac", "a short row", "a long row", "two lines"))
