import re
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from typer.testing import CliRunner

from lifestage import __version__
from lifestage.cli import app


@pytest.fixture
def run_script(tmp_path):
    (tmp_path / "project").mkdir()

    def run(source, *args):
        (tmp_path / "project" / "script.py").write_text(textwrap.dedent(source))
        command = [sys.executable, "-c", "from lifestage.cli import app; app()"]
        command += ["run", "project/script.py", *args]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    return run


def test_demo_prints_a_life_cycle_and_keeps_an_earlier_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lifestage-demo").mkdir()
    (earlier := tmp_path / "lifestage-demo" / "report.html").write_text("mine")
    done = CliRunner().invoke(app, ["demo", "--subjects", "2000"])
    assert done.exit_code == 0, done.output
    rows = [re.findall(r"[\d.]+", line) for line in done.output.splitlines() if "%" in line]
    age, alive, working, income, consumption, wealth = np.array(rows, dtype=float).T
    assert age.tolist() == list(range(25, 95, 5))
    assert (income[0], wealth[0]) == (1.0, 0.5)
    survivors = np.cumprod([100, *(1 - 0.0005 * np.exp(0.085 * np.arange(65)))])[::5]
    assert alive == pytest.approx(survivors, abs=4)  # Three standard errors, and rounding.
    assert (working[age < 60] == 100).all()
    assert (working[-1], income[-1]) == (0, 0.5)
    assert 55 <= age[wealth.argmax()] <= 70
    assert consumption[-1] > income[-1]
    report = tmp_path / "lifestage-demo-2" / "report.html"
    assert done.output.endswith(f"Wrote {report}\n")
    assert "2,000 subjects, seed 0" in report.read_text(encoding="utf-8")
    assert "<li>No findings.</li>" in report.read_text(encoding="utf-8")
    assert CliRunner().invoke(app, ["demo", "--out", "lifestage-demo"]).exit_code == 2
    assert earlier.read_text() == "mine"


@pytest.mark.parametrize("command", ["", "demo", "check", "solve", "simulate", "run"])
def test_help_shows_examples(command):
    done = CliRunner().invoke(app, [*command.split(), "--help"])
    assert re.search(rf"Examples:\n +lifestage {command}", done.output)


def test_version():
    done = CliRunner().invoke(app, ["--version"])
    assert (done.exit_code, done.output) == (0, f"lifestage {__version__}\n")


def test_a_script_runs_as_python_would_run_it(run_script, tmp_path):
    (tmp_path / "project" / "sibling.py").write_text("from lcm.grids import LinSpacedGrid")
    source = """
        import sys
        import __main__
        from sibling import LinSpacedGrid

        size: int = 3
        print(__name__, __main__.size, __file__, sys.path[0], sys.argv, sep="|")
        print(LinSpacedGrid.__module__)
        sys.exit(7)
    """
    args = ["--help", "-x", "--", "a b"]
    done = run_script(source, *args)
    folder = tmp_path.resolve() / "project"
    assert done.stdout.splitlines() == [
        f"__main__|3|{folder / 'script.py'}|{folder}|{['project/script.py', *args]}",
        "lifestage.spaces.grids",
    ]
    assert (done.returncode, done.stderr) == (7, "")


def test_a_finished_script_gives_status_0(run_script):
    done = run_script("print('done')")
    assert (done.returncode, done.stdout) == (0, "done\n")


def test_a_mistake_in_the_model_gives_one_message_and_status_2(run_script):
    done = run_script("import lcm.grids\nlcm.grids.LinSpacedGrid(start=1, stop=0, n_points=3)")
    (message,) = done.stderr.splitlines()
    assert message.startswith("Error: project/script.py, line 2: GridInitializationError")
    assert done.returncode == 2


def test_a_crash_gives_the_scripts_traceback_and_status_1(run_script):
    done = run_script("1 / 0")
    assert "ZeroDivisionError" in done.stderr
    assert re.findall(r"(\w+\.py)\", line", done.stderr) == ["script.py"]
    assert done.returncode == 1


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["run", "absent.py"], "Cannot read absent.py"),
        (["run", "."], "Cannot read .: "),
        (["run", "broken.py"], "line 1"),
        (["demo", "--subjects", "0"], "--subjects"),
    ],
)
def test_bad_input_gives_status_2(args, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "broken.py").write_text("def")
    done = CliRunner().invoke(app, args)
    assert done.exit_code == 2
    assert message in done.stderr
