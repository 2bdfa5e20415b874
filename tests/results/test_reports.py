import csv
import os
import re
import shutil
import subprocess
from html import unescape

import pytest
from view_models import PARAMS, PEOPLE, earner

import lifestage as ls

TITLE = "<b>Rich</b> & poor </script>"
LABELS = ["=1+1", "<i>née</i>"]
MODEL = f"""\
name: "{TITLE}"
parameters: {{beta: 0.5}}
state:
  x: {{grid: {{type: linspace, min: 0, max: 4, points: 5}}}}
  kind: {{grid: {{type: enum, values: {LABELS}}}}}
state_space: {{arrival: [x, kind], decision: [x, kind], continuation: [x, kind]}}
problem:
  horizon: 2
  controls: {{c: {{values: [0, 1]}}}}
  transition: {{x: x + 1 - c}}
  reward: -c
  discount: beta
"""


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.yml"
    path.write_text(MODEL, encoding="utf-8")
    return ls.load(path)


@pytest.fixture(scope="module")
def result(model):
    return model.simulate(initial_conditions={"x": [1.0, 2.0], "kind": [0, 1]}, seed=7)


@pytest.fixture
def rendered(tmp_path):
    """Return a page's body once Chromium, with no network, has run its scripts."""
    found = filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"]))
    if (browser := next(found, None)) is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("Chromium is not on PATH.")
    flags = """--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom
        --disable-background-networking --disable-component-update
        --enable-logging=stderr""".split()
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)

    def render(path):
        command = [browser, *flags, path.as_uri()]
        done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120)
        assert done.returncode == 0, done.stderr
        # A script's error would be logged here, and so would any request that the page made.
        assert [line for line in done.stderr.splitlines() if ":CONSOLE" in line] == []
        return re.sub(r"(?s)<script.*?</script>", "", done.stdout.rpartition("</head>")[2])

    return render


def test_a_report_draws_offline_and_keeps_text_as_text(result, rendered, tmp_path):
    body = rendered(result.report(tmp_path / "report.html", title=TITLE))
    assert body.count("js-plotly-plot") == body.count("plotly-graph-div") == 6
    assert unescape(re.search("<h1>([^<]*)</h1>", body)[1]) == TITLE
    legends = {unescape(x) for x in re.findall(r'class="legendtext"[^>]*>([^<]*)</text>', body)}
    assert {*LABELS, "mean", "10% to 90%"} <= legends
    assert re.findall("<h2[^>]*>([^<]*)", body) == [
        "Simulation", "Solution", "Diagnosis", "Model", "Parameters", "Timings"
    ]  # fmt: skip
    words = unescape(re.sub("<[^>]*>", " ", re.sub(r'="[^"]*"', "", body)))
    assert re.search(r"beta +0\.5", words)
    assert "2 subjects, seed 7" in words
    assert f"{TITLE}: 2 periods" in words
    findings = result.period_to_regime_to_V_arr.diagnose()
    assert findings
    assert all(str(finding) in words for finding in findings)


def test_loaded_results_report_what_they_hold(tmp_path):
    result = earner().simulate(params=PARAMS, initial_conditions=PEOPLE)
    solution = ls.Solution.load(result.period_to_regime_to_V_arr.save(tmp_path / "solution.h5"))
    loaded = ls.SimulationResult.load(result.save(tmp_path / "panel"))
    for source, count in ((solution, 2), (loaded, 4)):
        page = source.report(tmp_path / "report.html").read_text(encoding="utf-8")
        body = page.rpartition("</head>")[2]
        assert body.count("Plotly.newPlot") == count
        assert "diagnose() needs the model" in body
        assert "could not be drawn" not in body


def test_csv_holds_no_formula_and_reads_back(model, result, tmp_path):
    path = result.to_csv(tmp_path / "panel.csv", "reward")
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    rows = list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))
    assert [row["kind"] for row in rows[::2]] == ["'=1+1", "<i>née</i>"]
    again = model.simulate(initial_conditions=path).to_dataframe()
    assert again.drop_duplicates("subject_id")["kind"].tolist()[::2] == LABELS


def test_notebooks_get_escaped_html(model, result):
    people = model.distribution(initial_conditions={"x": [1.0], "kind": [0]})
    for shown in (model, result, result.period_to_regime_to_V_arr, people):
        assert "=1+1, &lt;i&gt;née&lt;/i&gt;" in shown._repr_html_()
        assert "<b>" not in shown._repr_html_()
