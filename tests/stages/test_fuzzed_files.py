"""Whatever a file holds, only lifestage's own errors come out."""

import copy
import os
import random
from contextlib import suppress

import numpy as np
import pytest
from model_files import FLAT, NESTED, compiled, function, saved

from lifestage.exceptions import ModelFileError
from lifestage.stages.methods import BUILT_IN_WORDS, FAMILIES
from lifestage.stages.reading import load_config

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore::lifestage.exceptions.ModelFileWarning", "ignore::DeprecationWarning"
)
# Raise it to search for longer.
EFFORT = int(os.environ.get("LIFESTAGE_FUZZ", "1"))

TOKENS = """x x y z z[ 1 2 0 0.5 1e308 1e-400 9 + - * / // % ** ^ < == != ( ( ) ) [ ] , ; = . and or
    not if else np. exp( max( where( clip( f( pi inf True lambda β ' " # : \\ { @ ² ٣""".split()
KEYS = sorted({key for family in FAMILIES for keys in family.keys.values() for key in keys.split()})
KEYS += sorted(BUILT_IN_WORDS)
KEYS += """type method name kind expr inputs inherit grid dimensions methods settings parameters
    stage math functions shocks constraints source target operator master_file problem
    a z cntn_x""".split()
ODD = [
    None,
    True,
    0,
    -1,
    3,
    0.5,
    1e308,
    10**400,
    float("nan"),
    float("inf"),
    "",
    "a",
    "[z]",
    "1,5",
    "x +",
]
ODD += [[], {}, [[]], [None], ["a"], [1, "a"], [[1], [2, 3]], {"a": None}, {1: [{}]}, np.ones(2)]


def test_token_soup_is_parsed_or_refused():
    rng, n_parsed = random.Random(1), 0
    for _ in range(1_200 * EFFORT):
        text = rng.choice(["", " ", "\n"]).join(rng.choices(TOKENS, k=rng.randint(1, 6)))
        with suppress(ModelFileError):
            function(text, z=[1, 2])(x=np.array([-1, 0]), y=0.5)
            n_parsed += 1
    assert n_parsed > 40


def test_random_expressions_mean_what_they_do_in_python():
    rng = random.Random(2)

    def expression(depth):
        if not depth:
            return rng.choice(["x", "y", "-x", "2.0", "3.5"])
        a, b, c = (expression(rng.randrange(depth)) for _ in range(3))
        sign = rng.choice("+ - * / // % ** < >= ==".split())
        return rng.choice(
            [f"{a} {sign} {b}"] * 4 + [f"-({a} {sign} {b})", f"({a} if {b} else {c})"]
        )

    n_compared = 0
    for text in (expression(4) for _ in range(500 * EFFORT)):
        with suppress(ZeroDivisionError, OverflowError, TypeError):
            expected = eval(text, {"x": 1.25, "y": 0.75})
            if "**" not in text or "-" not in text:  # Python goes on with complex numbers.
                assert function(text)(x=1.25, y=0.75) == pytest.approx(1.0 * expected, rel=1e-9), (
                    text
                )
                n_compared += 1
    assert n_compared > 250


@pytest.mark.parametrize("text", [FLAT, NESTED], ids=["flat", "nested"])
def test_damaged_bytes_are_read_or_refused(tmp_path, text):
    rng, path, n_read = random.Random(3), tmp_path / "model.yml", 0
    pieces = [*b"\t\n \x00\xff:-,[]{}&*!|>'\"%#?\\0e"]
    pieces = [bytes([piece]) for piece in pieces] + [
        b"",
        b"<<: ",
        b'"\\U9',
        b"%YAML 9\n---\n",
        b"!!int ",
    ]
    for _ in range(100 * EFFORT):
        data = bytearray(text.encode())
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(data))
            data[at : at + rng.choice([0, 1, 8])] = rng.choice(pieces)
        path.write_bytes(data)
        with suppress(ModelFileError):
            compiled(path)
            n_read += 1
    assert n_read > 5


@pytest.mark.parametrize("text", [FLAT, NESTED], ids=["flat", "nested"])
def test_any_value_at_any_key_is_compiled_or_refused(tmp_path, text):
    def mappings(value):
        if isinstance(value, dict):
            yield value
            for _, inner in value.items():
                yield from mappings(inner)

    rng, clean, n_compiled = random.Random(4), load_config(saved(tmp_path, text)), 0
    for _ in range(200 * EFFORT):
        config = copy.deepcopy(clean)
        for _ in range(rng.randint(1, 3)):
            holder = rng.choice(list(mappings(config)))
            word, odd = rng.choice(KEYS), copy.deepcopy(rng.choice(ODD))
            key = rng.choice(rng.choice([list(holder) or KEYS, KEYS]))
            holder[key] = rng.choice([odd, odd, word, [word], {word: odd}])
        with suppress(ModelFileError):
            compiled(config)
            n_compiled += 1
    assert n_compiled > 30
