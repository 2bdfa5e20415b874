import copy
import warnings

import pytest
from model_files import FLAT, NESTED, compiled, no_warnings, saved
from ruamel.yaml import YAML

from lifestage.exceptions import ModelFileError, ModelFileWarning
from lifestage.stages import build_stage, compile_num
from lifestage.stages.reading import MAX_BYTES, load_config, load_folder


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((FLAT, name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        (FLAT.replace("β", "beta"), "cp1252"),
        (FLAT.replace("\n", "\r\n"), "utf-8"),
        (FLAT.replace("\n", "\r"), "utf-8"),
        (FLAT.replace("\n", "\t# note\n\t\n"), "utf-8"),
        (FLAT.replace("  ", "\u00a0\u00a0"), "utf-8"),
        (FLAT.replace("intérêt:", "inte\u0301re\u0302t:"), "utf-8"),
        (FLAT.replace("1-crra", "1\u2212crra"), "utf-8"),
        (f"%YAML 1.1\n---\n{FLAT}...\n", "utf-8"),
        (FLAT.replace("1e-6", '"1E-6"'), "utf-8"),
    ],
    ids=range(14),
)
def test_a_file_means_the_same_however_it_is_saved(tmp_path, text, encoding):
    with no_warnings():
        model = compiled(saved(tmp_path, text, "model.yaml", encoding))
    assert model.settings.tol == 0.000001
    assert model.num.state_space.arrival.grids.a.tolist() == [0, 250, 500, 750, 1000]
    assert model.num.state_space.arrival.dimensions == ["a", "n", "on"]
    assert model.num.state_space.arrival.labels.on == ["no", "yes"]
    assert model.num.functions.utility(2) == -0.475
    assert model.movers["arvl_to_dcsn"].num.functions.cash(a=1, y=1, n=2, on=1) == 4.02


def test_exponents_are_numbers_in_files_and_in_dicts(tmp_path):
    config = load_config(saved(tmp_path, "tol: 1e-6\nmax: 1e3\nsmall: 1.0e-500\nn: 1_000"))
    assert config == {"tol": 0.000001, "max": 1000, "small": 0, "n": 1000}
    model = build_stage({"settings": {"tol": "1E-8", "grid": {"max": "1e3"}, "z": ["1e-1", 2]}})
    assert model.settings == {"tol": 1e-8, "grid": {"max": 1000}, "z": [0.1, 2]}


@pytest.mark.parametrize("kind", ["safe", "rt"])
def test_what_was_loaded_can_be_written_again(tmp_path, kind):
    config = load_config(saved(tmp_path, NESTED))
    YAML(typ=kind).dump(config, tmp_path / "copy.yml")
    assert load_config(tmp_path / "copy.yml") == config


def test_anchors_are_copies_and_merges_yield_to_own_keys(tmp_path):
    text = "a: &g {min: 0, points: 3}\nb: {points: 5, <<: *g}\nc: *g"
    config = load_config(saved(tmp_path, text))
    config["a"]["min"] = 7
    assert (config["b"], config["c"]) == ({"min": 0, "points": 5}, {"min": 0, "points": 3})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("  crra: 2.0", "\tcrra: 2.0", "line 4.*tab.*spaces"),
        ("crra: 2.0", "crra: 2,5", "line 4, `parameters.crra`.*decimal comma.*point"),
        ("start: 0,", "start: 0,5,", "line 22, `state.n.grid.start`.*decimal comma"),
        ("[0.7, 1.3]", "[0,7, 1,3]", "line 6, `parameters.z`.*decimal comma"),
        ("[0.7, 1.3]", "[0,7; 1,3]", "line 6, `parameters.z`.*decimal comma"),
        ("β*c", "0,5*c", "line 13, `functions.utility.expr`.*decimal comma"),
        ("crra: 2.0", "β: 2.0", "line 4, `parameters.β`: Duplicate key.*line 3"),
        ("2.0", "!!python/object/apply:os.getcwd []", "line 4, `parameters.crra`.*tag !!python"),
        ("2.0", "!include other.yml", "line 4.*tag !include.*master_file"),
        ("2.0", "*nothing", "line 4.*no anchor"),
        ("2.0", "&x [*x]", "line 4.*cycle"),
        ("2.0", "2\x07", "line 4.*control character"),
        ("[0.7, 1.3]", "[0.7, 1.3", "line 7.*not valid YAML.*from line 6"),
        ("settings:", "---\nsettings:", "line 8.*second YAML document"),
        ("parameters:", "```yaml\nparameters:", "line 2.*code fence"),
        ("start: 0", "start:0", "line 22.*space after the colon"),
        ('"intérêt*a + y + n*on"', "max(a, y)", "line 29.*in quotes"),
        ("points: 5", "points: 2.5", "line 21, `state.a.grid.points`.*whole number"),
        ("points: 5", "points: 1e12", "line 21.*10,000,000"),
        ("max: [top]", "max: [tpo]", "line 20, `state.a.grid.max`: `tpo` is not defined.*'top'"),
        ("max: [top]", "max: top", r"line 20.*write \[top\]"),
        ("top: 1e3", "top: -1", "line 20.*above `min`.*from .*line 9, `settings.top`"),
        ("      points: 5\n", "", "line 18, `state.a.grid`.*needs `points`"),
        ("int_range", "int_rnage", "line 22.*no grid type.*'int_range'"),
        ("[a, y]", "[a, a]", "line 26.*twice"),
        ("[0.5, 0.5]", "[0.5, -0.5]", "line 15, `shocks.y.probs`.*none negative"),
    ],
)
@pytest.mark.filterwarnings("ignore::lifestage.exceptions.ModelFileWarning")
def test_an_error_gives_the_file_the_line_and_the_cause(tmp_path, old, new, message):
    assert old in FLAT
    with pytest.raises(ModelFileError, match=f"model.yml, {message}"):
        compiled(saved(tmp_path, FLAT.replace(old, new, 1)))


BOMB = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 12)
)
CHAIN = "settings:\n" + "".join(f"  s{n}: [s{n + 1}]\n" for n in range(11)) + "  s11: 1"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("just words", "no mapping"),
        ("#" * MAX_BYTES + "\na: 1", "limit of 2,000,000 bytes"),
        ("a: " + "[" * 20_000, "nested more than 50"),
        (BOMB, "line 6.*aliases.*limit of 200,000"),
        ("a: [" + "1, " * 300_000 + "]", "limit of 200,000"),
        (CHAIN, "depth limit of 10"),
        ("settings: {a: [b], b: [a]}", "cycle: b -> a -> b"),
        ("settings: {a: {inner: [a]}}", "cycle"),
        ("master_file: model.yml\nstage: {}", "masters form a cycle"),
        ("master_file: modle.yml\nstage: {}", "line 1, `master_file`.*Did you mean 'model.yml'"),
    ],
    ids=lambda text: text[:20],
)
def test_files_beyond_the_limits_are_refused(tmp_path, text, message):
    with pytest.raises(ModelFileError, match=message):
        build_stage(saved(tmp_path, text))


def test_a_dict_that_holds_itself_is_refused():
    config = {}
    config["settings"] = config
    with pytest.raises(ModelFileError, match="nested"):
        build_stage(config)


def test_unknown_keys_get_one_grouped_warning_with_the_nearest_names(tmp_path):
    text = NESTED.replace("  kind:", "  knid:").replace("interp:", "intrep:")
    text = text.replace("    type: ", "    colour: red\n    type: ")
    text = text.replace("a_min: 0,", "a_min: 0, mine: 1,").replace("r: 1.04", "r: 1.04, q: [dead]")
    with pytest.warns(ModelFileWarning) as caught:
        model = build_stage(saved(tmp_path, text))
    assert [each.filename for each in caught] == [__file__]
    assert str(caught[0].message).split("\n  ") == [
        "In the model:",
        "`knid` is ignored. Did you mean 'kind'? (model.yml, line 5)",
        "`intrep` is ignored. Did you mean 'interp'? (model.yml, line 8)",
        "`colour` is ignored. (model.yml, line 31; model.yml, line 41)",
        "[dead] is not defined. (model.yml, line 6)",
    ]
    assert model.parameters.q == ["dead"]
    with no_warnings():
        compile_num(copy.deepcopy(compile_num(model)))


def test_a_warning_does_not_hide_the_error_that_it_explains(tmp_path):
    path = saved(tmp_path, FLAT.replace("points: 5", "pionts: 5"))
    with no_warnings(), pytest.raises(ModelFileError, match="misspelt as 'pionts'"):
        compiled(path)


def test_free_text_is_allowed_anywhere(tmp_path):
    text = NESTED
    for block, indent in {"functions": 6, "state_space": 6, "shocks": 6, "movers": 2}.items():
        text = text.replace(f"{block}:\n", f"{block}:\n{' ' * indent}description: it's 1,5 m\n")
    with no_warnings():
        assert compiled(saved(tmp_path, text)).num.functions.u(2) == -0.5


def test_a_folder_is_read_despite_stale_imports_and_mixed_suffixes(tmp_path):
    saved(
        tmp_path, "imports: [{file: old.yml, alias: WORK}, {file: x, alias: REST}]", "master.yaml"
    )
    saved(tmp_path, "intra_period: []", "connections.yml")
    saved(tmp_path, "stage: {name: Rest}", "stages/REST.yml")
    saved(tmp_path, "stage: {name: Work}", "stages/WORK.yaml")
    saved(tmp_path, "\x00", "stages/._WORK.yaml")
    with warnings.catch_warnings(action="error"):
        folder = load_folder(tmp_path)
    assert [(alias, c.stage.name) for alias, c in folder["stages"].items()] == [
        ("WORK", "Work"),
        ("REST", "Rest"),
    ]
    assert folder["connections"] == {"intra_period": []}
    with pytest.raises(ModelFileError, match="no master.yml"):
        load_folder(tmp_path / "stages")
