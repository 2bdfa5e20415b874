"""Maximum likelihood, against Rust's figures, a logit's closed form and known types."""

import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from small_models import labelled

import lifestage as ls
from lifestage.estimation.likelihood import Likelihood
from lifestage.examples import rust
from lifestage.exceptions import InvalidParamsError


def test_rust_1987(shared):
    found = rust.fit(shared / "data" / "rust_group4.csv")
    assert found.converged
    assert found.estimates == pytest.approx({"RC": 10.0750, "theta": 2.2930}, abs=1e-3)
    assert found.log_likelihood == pytest.approx(-163.584, abs=1e-3)
    assert found.standard_errors == pytest.approx({"RC": 1.582, "theta": 0.638}, abs=1e-3)


def chooser(utility, n_ages=2, **states):
    alive = ls.Regime(
        transition=lambda age: jnp.where(age + 2 < n_ages, 0, 1),
        states=states,
        state_transitions={name: ls.fixed_transition(name) for name in states},
        actions={"buy": ls.DiscreteGrid(labelled(["no", "yes"]))},
        functions={"utility": utility},
        taste_shocks=ls.ExtremeValueTasteShocks(),
    )
    dead = ls.Regime(transition=None, functions={"utility": lambda: 0.0})
    return ls.Model(
        regimes={"alive": alive, "dead": dead},
        ages=ls.AgeGrid(start=0, stop=n_ages - 1, step="Y"),
        regime_id_class=labelled(["alive", "dead"]),
    )


# The odds of buying are `odds`, so the model fails where that is negative.
LOGIT = chooser(lambda buy, odds, extra=0.0: buy * (jnp.log(odds) + extra), n_ages=3)
DATA = pd.DataFrame(
    {"age": np.arange(100) % 2, "buy": [1] * 20 + [0] * 80, "subject_id": np.arange(100) // 2}
)
# The variance of the log odds is 1 / (n p (1 - p)).
ERROR = 0.25 / 4


def fitted(start=1.0, **options):
    params = {"discount_factor": 1.0, "scale": 1.0, "odds": start}
    options = {"free": "odds", "data": DATA, "derivatives": False, **options}
    return ls.estimate(LOGIT, params=params, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"derivatives": True}, ERROR),
        ({"standard_errors": "hessian"}, ERROR),
        ({"standard_errors": "sandwich"}, ERROR * 2**0.5),
        ({"weights": np.full(100, 7.0)}, ERROR),
        ({"algorithm": "scipy_neldermead"}, ERROR),
        ({"multistart": 2}, ERROR),
    ],
)
def test_a_logit_has_its_closed_form(options, error):
    found = fitted(bounds={"odds": (0.01, 5)}, **options)
    assert found.converged
    assert found.params["odds"] == pytest.approx(0.25, abs=1e-6)
    assert found.standard_errors["odds"] == pytest.approx(error, rel=1e-4)


def test_survey_weights_move_the_estimate_and_widen_its_error():
    found = fitted(data=DATA.assign(w=np.where(DATA.buy, 4.0, 1.0)), weights="w", start=0.5)
    assert found.params["odds"] == pytest.approx(1, abs=1e-6)
    assert found.standard_errors["odds"] == pytest.approx((1 / 20 + 1 / 80) ** 0.5, rel=1e-4)


def test_failed_points_are_penalised_and_reported(capsys, caplog):
    with pytest.warns(UserWarning, match="failed at .* trial points"):
        found = fitted(start=30.0, progress=True)
    assert (found.converged, found.params["odds"]) == (True, pytest.approx(0.25, abs=1e-5))
    assert all(failure.params["odds"] <= 0 for failure in found.failures)
    assert "NaN" in found.summary()
    news = capsys.readouterr().err + caplog.text
    assert "failed (" in news
    assert "lowered the loss" in news
    assert found.plot().data[0].y[-1] == pytest.approx(found.log_likelihood)


def test_a_bound_that_binds_is_reported():
    with pytest.warns(UserWarning, match="odds=0.5 is on a bound"):
        assert fitted(free={"odds": (0.5, None)}).converged


def test_parameters_that_are_not_identified_have_no_standard_errors():
    with pytest.warns(UserWarning, match="'odds', 'extra'. are not identified"):
        found = fitted(free={"odds": (0.01, 5), "extra": 0.1})
    assert np.isnan(list(found.standard_errors.values())).all()


def test_an_interrupted_run_resumes_from_its_log(tmp_path, monkeypatch):
    calls, call = [], Likelihood.__call__

    def counted(self, params, *others):
        calls.append(params["odds"])
        if len(calls) == limit:
            raise KeyboardInterrupt
        return call(self, params, *others)

    monkeypatch.setattr(Likelihood, "__call__", counted)
    options, limit = {"bounds": {"odds": (0.01, 5)}, "log_path": tmp_path / "a" / "run.log"}, 0
    whole = fitted(bounds=options["bounds"])
    needed, limit = len(calls), len(calls) + 15
    with pytest.raises(KeyboardInterrupt):
        fitted(**options)
    with options["log_path"].open("a") as log:
        log.write('{"kind": "value", "x": [0.')
    resumed = fitted(**options)
    assert resumed.estimates == whole.estimates
    assert len(calls) - limit <= needed - 10
    header, *_ = map(json.loads, options["log_path"].read_text().splitlines())
    assert header == {"format": "lifestage estimation log", "version": 1, "free": ["odds"]}


def test_a_log_of_format_version_1_still_resumes(tmp_path):
    path = Path(shutil.copy(Path(__file__).parent / "fixtures" / "log_v1.jsonl", tmp_path))
    earlier = path.read_text()
    found = fitted(bounds={"odds": (0.01, 5)}, log_path=path)
    assert found.params["odds"] == pytest.approx(0.25, abs=1e-6)
    assert path.read_text().startswith(earlier)
    assert path.read_text().count('"x": [1.0]') == 1  # The start was not logged again.


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("my notes\n", "is no log"),
        ("my notes", "is no log"),
        ('{"format": "lifestage estimation log", "version": 2}\n', "newer lifestage"),
        ('{"format": "lifestage estimation log", "version": 1, "free": ["b"]}\n', "over .'b'."),
        (
            (
                '{"format": "lifestage estimation log", "version": 1, "free": ["odds"]}\n'
                '{"kind": "value", "x": [1.0], "result": [-1.0]}\n'
            ),
            "another model, other data",
        ),
    ],
)
def test_a_foreign_log_is_refused_and_kept(tmp_path, content, words):
    (path := tmp_path / "run.log").write_text(content)
    with pytest.raises(InvalidParamsError, match=words):
        fitted(log_path=path)
    assert path.read_text() == content


def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(UserWarning, match="not converged.*max_evaluations=3"):
        found = fitted(max_evaluations=3)
    assert not found.converged
    assert "NOT converged" in found.summary()


def test_two_latent_types_and_their_shares_are_recovered():
    kind = ls.DiscreteGrid(labelled(["frugal", "keen"]))
    model = chooser(
        lambda buy, kind, age, taste, trend: buy * (taste[kind] + trend * age), 7, kind=kind
    )
    params = {"discount_factor": 0.9, "scale": 1.0, "taste": np.array([-1.5, 1.0]), "trend": -0.1}
    kinds = np.random.default_rng(0).random(3000) < 0.3
    start = {"regime_id": np.zeros(3000), "kind": kinds}
    panel = model.simulate(params=params, initial_conditions=start, seed=0).to_dataframe()
    free = {"taste": [-0.5, 0.5], "trend": 0.0}
    data = panel.drop(columns="kind")
    found = ls.estimate(model, params=params, free=free, data=data, derivatives=False)
    table = found.to_dataframe()
    assert found.converged
    assert table.index[[0, -1]].tolist() == ["taste[0]", "type_shares.kind[1]"]
    assert (abs(table.estimate - [-1.5, 1, -0.1, 0.7, 0.3]) < 3 * table.standard_error).all()
    assert table.standard_error.max() < 0.1
    assert found.params["type_shares"]["kind"].sum() == pytest.approx(1)
    plain = {name: value for name, value in found.params.items() if name != "type_shares"}
    solutions = [model.solve(params=each)[0]["alive"] for each in (found.params, plain)]
    np.testing.assert_array_equal(*solutions)
    with pytest.warns(UserWarning, match="latent type. Did you mean 'kinds'"):
        ls.log_likelihood(model, params, panel.rename(columns={"kind": "kinds"}))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"free": ["ods"]}, "Did you mean 'odds'"),
        ({"free": []}, "`free` must be"),
        ({"data": None}, "nothing to fit"),
        ({"bounds": {"odds": (2, 3)}}, "odds=1 lies outside"),
        ({"bounds": {"scale": (0, 3)}}, "which `free` does not name"),
        ({"weighting": "optimal"}, "apply to `moments`"),
        ({"standard_errors": "hesian"}, "Did you mean 'hessian'"),
        ({"multistart": "yes"}, "multistart must be"),
        ({"algorithm": "newtn"}, "algorithm"),
    ],
)
def test_bad_arguments_are_refused(options, words):
    with pytest.raises(InvalidParamsError, match=words):
        fitted(**options)
