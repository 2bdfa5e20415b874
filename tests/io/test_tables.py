"""The reader of data, on the forms in which people save them."""

import gzip

import numpy as np
import pandas as pd
import pytest

import lifestage as ls
from lifestage.examples import life_cycle
from lifestage.exceptions import InvalidDataError, InvalidInitialConditionsError
from lifestage.io.tables import read_table
from lifestage.problem import Axis

HEALTH = Axis("health", 2, labels=("none", "good"))
FRAME = pd.DataFrame(
    {"id": [10, 9, 10], "health": ["good", "none", "good"], "x": [0.1, 1250.5, -3]}
)
PLAIN = "id,health,x\n10,good,0.1\n9,none,1250.5\n10,good,-3\n"


def read(source):
    table = read_table(source)
    return table.groups("id").tolist(), table.column(HEALTH).tolist(), table.numbers("x").tolist()


EXPECTED = [1, 0, 1], [1, 0, 1], [0.1, 1250.5, -3]


def saved(tmp_path, content):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace(",", "   "),
        gzip.compress(PLAIN.encode(), mtime=0),
        "sep=;\n" + PLAIN.replace(",", ";"),
        "id;health;x\n10;good;0,1\n9;none;1.250,5\n10;good;\u22123\n",
        'id,health,x\n10,good,"0,1"\n9,none,"1 250,5"\n10,good,-3\n',
        'id,health,x\n10,1,1e-1\n9,0.0,"1,250.5"\n10.0,1,-3\n',
        "\n ID , Health ,x,\n10, Good\u00a0, 0.1,\n\n,,,\n9,none ,1250.5\n10,good,-3\n \n",
        'x,note,id,health\n0.1,"a, b\nc",10,good\n1250.5,José,9,none\n-3,,10,good'.encode("cp1252"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_csv_dialects_give_the_same_table(tmp_path, content):
    assert read(saved(tmp_path, content)) == EXPECTED


def test_frames_parquet_and_stata_give_the_same_table(tmp_path):
    FRAME.set_index("id").to_parquet(tmp_path / "a.parquet")
    labelled = FRAME.astype({"health": "category", "x": "float32"})
    labelled.to_stata(tmp_path / "b.dta", write_index=False)
    sources = [
        FRAME.set_axis([5, 5, 0]),
        FRAME.set_index(["id", "health"]),
        FRAME.reindex([0, 7, 1, 2]),
        FRAME.assign(health=[" good", "0 ", "good"], x=["0,1", "1250,5", -3], extra=[[1], [], [2]]),
        FRAME.to_dict("list"),
        tmp_path / "a.parquet",
        str(tmp_path / "b.dta"),
    ]
    assert [read(source) for source in sources] == [EXPECTED] * len(sources)


def test_a_title_is_skipped_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="column names on line 3.*My survey"):
        assert read(saved(tmp_path, "My survey\n\n" + PLAIN)) == EXPECTED


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (PLAIN.replace("9,none", "\n9,god"), "'god' in line 4 .*row 1.*'health'.*mean 'good'"),
        (PLAIN.replace("1250.5", ""), "missing value.* line 3 .*column 'x'"),
        (PLAIN.replace("1250.5", "NA"), "missing value.* line 3 .*column 'x'"),
        (PLAIN.replace("none", "2"), "health='2' in line 3 .*code from 0 to 1"),
        (PLAIN.replace("\n9", "\n"), "missing value.* line 3 .*column 'id'"),
        (PLAIN.replace("1250.5", "1250,5"), "Line 3 .* 4 cells"),
        (PLAIN.replace("none", '"none'), "Check its quotes"),
        (PLAIN.replace("1250.5", '"1,250"').replace("0.1", "1"), "line 3.*decimals or thousands"),
        ("id,x,x\n1,2,3\n", "repeat the columns .'x'."),
        ("id,health,x\n\n", "empty"),
        (b"PK\x03\x04\x14\0\0\0", "no CSV, Excel .*, Parquet or Stata"),
        (b"PAR1 cut short", "no readable Parquet"),
    ],
)
def test_a_fault_in_a_file_is_named_with_its_place(tmp_path, content, words):
    with pytest.raises(InvalidDataError, match=words):
        read(saved(tmp_path, content))


def test_a_fault_in_a_frame_is_named_by_position_and_index():
    frame = FRAME.assign(x=[1, np.nan, 2]).set_axis(["a", "b", "c"])
    with pytest.raises(InvalidDataError, match=r"missing value.* row 1 \(index 'b'\), column 'x'"):
        read(frame)
    with pytest.raises(InvalidDataError, match="Cannot read nowhere.csv: No such file"):
        read("nowhere.csv")
    with pytest.raises(InvalidDataError, match="x=-3.0 in row 2.* cannot be negative"):
        read_table(FRAME).weights("x")


def test_read_data_gives_numbers_where_it_can(tmp_path):
    frame = ls.read_data(saved(tmp_path, "n;x;word\n1;0,5;a\n2;;\n"))
    assert (frame.n.dtype, frame.x[0], frame.word[0]) == (np.int64, 0.5, "a")
    assert frame.iloc[1].isna().tolist() == [False, True, True]


def test_initial_conditions_come_from_a_file(tmp_path):
    options = {"params": life_cycle.params, "seed": 0}
    options["period_to_regime_to_V_arr"] = life_cycle.model.solve(params=life_cycle.params)
    content = "name;regime_name;age;wealth;productivity\nA;working;93;1,5;0\nB;retired;94;2;\n"
    path = saved(tmp_path, content)
    panel = life_cycle.model.simulate(initial_conditions=path, **options).to_dataframe()
    first = panel.groupby("subject_id").first()
    assert (first.wealth.tolist(), first.age.tolist()) == ([1.5, 2], [93, 94])
    saved(tmp_path, content.replace("94", "99"))
    with pytest.raises(InvalidInitialConditionsError, match="Subject 1 .* line 3 .*column 'age'"):
        life_cycle.model.simulate(initial_conditions=path, **options)
