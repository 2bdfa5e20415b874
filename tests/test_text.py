"""Short files with accents, in each encoding, through each reader."""

import pytest

import lifestage as ls
from lifestage.cli.inputs import _read_params, _with_arrays

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("word", ["é", "Größe", "ÉTÉ", "a€ø"])
def test_every_reader_finds_the_same_text(tmp_path, word, encoding):
    for suffix, text in {"yml": '"{}": 1', "json": '{{"{}": 1}}', "toml": '"{}" = 1'}.items():
        (path := tmp_path / f"a.{suffix}").write_text(text.format(word), encoding)
        assert _read_params(path) == {word: 1}
    (path := tmp_path / "a.csv").write_text(f"x,y\n{word},1", encoding)
    assert ls.read_data(path)["x"].tolist() == [word]


def test_a_byte_that_windows_1252_lacks_spoils_nothing_else(tmp_path):
    (path := tmp_path / "a.yml").write_bytes(b"caf\xe9: 1  # tr\x8fs \x85 bien\n")
    assert _read_params(path) == {"café": 1}


def test_a_number_in_quotes_is_a_number(tmp_path):
    (path := tmp_path / "a.json").write_text('{"beta": " 0.96", "work": {"n": "3"}, "way": "up"}')
    assert _with_arrays(_read_params(path)) == {"beta": 0.96, "work": {"n": 3}, "way": "up"}
