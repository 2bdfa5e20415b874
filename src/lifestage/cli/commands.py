"""The commands, with their options and help."""

import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

from lifestage import __version__
from lifestage.cli.outputs import check_folder, new_folder, write_files
from lifestage.cli.scripts import located, prepared
from lifestage.cli.usage_errors import Commands
from lifestage.exceptions import ConvergenceError, PyLCMError
from lifestage.results.front_end import description_of, run_of
from lifestage.runs.comparing import N_PERIODS

app = typer.Typer(
    context_settings={"help_option_names": ["--help", "-h"]},
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    cls=Commands,
)


# Python, JAX and the compiler take this much before any model does.
_BASE_BYTES = 3e8


class _Format(StrEnum):
    PARQUET = "parquet"
    CSV = "csv"


class _Draws(StrEnum):
    CONTINUOUS = "continuous"
    NODES = "nodes"


_Model = Annotated[
    str, typer.Argument(metavar="MODEL", help="A YAML file, a model folder, or file.py:name.")
]
_Params = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Parameters, as YAML, JSON or TOML.")
]
_Set = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="One parameter. Repeatable.")
]
_Overlay = Annotated[
    list[Path] | None, typer.Option(metavar="FILE", help="An overlay for a YAML model. Repeatable.")
]
_Initial = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Initial conditions, a row per subject.")
]
_Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
_Dtype = Annotated[
    str | None, typer.Option(metavar="TYPE", help="float32 keeps values in half the memory.")
]
_Overwrite = Annotated[
    bool, typer.Option("--overwrite", "--force", help="Replace earlier results in that folder.")
]


def _examples(*lines: str) -> str:
    # The backspace keeps the paragraph from being wrapped.
    return "\n".join(["\b", "Examples:", *(f"  lifestage {line}" for line in lines)])


def _print_version(is_asked: bool) -> None:
    if is_asked:
        typer.echo(f"lifestage {__version__}")
        raise typer.Exit


@app.callback(
    epilog=_examples(
        "demo", "check model.yml", "simulate model.py:model --out lives", "solve --help"
    )
)
def main(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Solve, simulate and estimate dynamic programming models.

    The exit status is 0 when done, 2 for bad input, and 1 otherwise.
    """


@app.command(epilog=_examples("demo", "demo --subjects 20000 --out first-look"))
def demo(
    subjects: Annotated[int, typer.Option(min=1, help="How many lives to simulate.")] = 5000,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the random draws.")] = 0,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For the report; by default a new folder lifestage-demo."),
    ] = None,
    overwrite: _Overwrite = False,
) -> None:
    """Solve and simulate a life-cycle model, and write a report."""
    from rich.console import Console
    from rich.table import Column, Table

    from lifestage.examples import life_cycle

    with _reporting():
        out = out or new_folder("lifestage-demo", overwrite=overwrite)
        check_folder(out, overwrite=overwrite)
    result = life_cycle.model.simulate(
        params=life_cycle.params,
        initial_conditions=life_cycle.initial_conditions(subjects),
        seed=seed,
    )
    panel = result.to_dataframe(additional_targets=["income", "consumption"])
    living = panel[(panel["regime_name"] != "dead") & (panel["age"] % 5 == 0)]

    amounts = ["income", "consumption", "wealth"]
    table = Table(
        *(Column(name.title(), justify="right") for name in ["age", "alive", "working", *amounts]),
        title=f"Work, saving and retirement in {subjects:,} simulated lives",
        caption="Means over the living, in typical yearly wages at 25",
    )
    for age, rows in living.groupby("age"):
        shares = len(rows) / subjects, (rows["job"] == "work").mean()
        means = (rows[name].mean() for name in amounts)
        table.add_row(str(age), *(f"{x:.0%}" for x in shares), *(f"{x:.2f}" for x in means))
    Console().print(table)
    typer.echo(f"The model is in {life_cycle.__file__}")
    with _reporting():
        title = "Work, saving and retirement"
        write_files(out.absolute(), {"report.html": partial(result.report, title=title)})


@app.command(
    epilog=_examples(
        "check model.yml", "check model.py:model --params params.toml", "check model.yml --accuracy"
    )
)
def check(
    model: _Model,
    params: _Params = None,
    settings: _Set = None,
    overlay: _Overlay = None,
    accuracy: Annotated[
        bool, typer.Option("--accuracy", help="Also solve on finer and wider grids, and compare.")
    ] = False,
    initial: _Initial = None,
) -> None:
    """Validate a model, and print its description, its plan, and estimated time and memory."""
    from lifestage.cli.inputs import read_job
    from lifestage.cli.subjects import starts
    from lifestage.planner.explain import describe_bytes, estimates_of
    from lifestage.runs.accuracy import accuracy as measure_accuracy

    with _reporting():
        if initial is not None and not accuracy:
            _refuse("--initial says where people start for --accuracy. Add that, or drop it.")
        job = read_job(model, params, settings or (), overlay or ())
        plan = job.model.explain(params=job.params or None)
        typer.echo(f"{description_of(job.model, job.params)}\n\nPlan\n{plan}\n")
        seconds, size = estimates_of(plan)
        seconds = max(0.01, seconds)
        each = " per iteration" * ("Infinite horizon" in plan)
        typer.echo(f"Estimated time: about {float(f'{seconds:.1g}'):g} s{each}, after compiling")
        own, base = describe_bytes(size), describe_bytes(_BASE_BYTES)
        typer.echo(f"Estimated memory: about {own}, besides {base} for Python and JAX")
        if accuracy:
            has_start = initial is not None or job.initial_conditions is not None
            people = starts(job, None, initial, seed=0, dtype=None) if has_start or not each else {}
            given = people.get("initial_conditions")
            found = measure_accuracy(job.model, params=job.params, initial_conditions=given)
            typer.echo(f"\nAccuracy\n{found}")


@app.command(
    epilog=_examples(
        "solve model.yml --out results", "solve model.yml --out results --set beta=0.94 --overwrite"
    )
)
def solve(
    model: _Model,
    out: _Out,
    params: _Params = None,
    settings: _Set = None,
    overlay: _Overlay = None,
    dtype: _Dtype = None,
    overwrite: _Overwrite = False,
) -> None:
    """Solve a model, and write solution.h5 and report.html."""
    from lifestage.cli.inputs import read_job

    with _reporting():
        check_folder(out, overwrite=overwrite)
        job = read_job(model, params, settings or (), overlay or ())
        solution = job.model.solve(params=job.params, dtype=dtype)
        report = partial(solution.report, title=model)
        write_files(out, {"solution.h5": solution.save, "report.html": report})


@app.command(
    epilog=_examples(
        "simulate model.yml --out lives --subjects 5000 --seed 1",
        "simulate model.py:model --out lives --initial people.csv --format csv",
    )
)
def simulate(
    model: _Model,
    out: _Out,
    params: _Params = None,
    settings: _Set = None,
    overlay: _Overlay = None,
    subjects: Annotated[
        int | None, typer.Option(min=1, help="How many lives to simulate; 1,000 by default.")
    ] = None,
    initial: _Initial = None,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the random draws.")] = 0,
    draws: Annotated[
        _Draws, typer.Option(help="Draw shocks from their own distributions, or on their nodes.")
    ] = _Draws.CONTINUOUS,
    periods: Annotated[
        int | None,
        typer.Option(min=1, help="How long, if the horizon is infinite; 100 by default."),
    ] = None,
    panel: Annotated[_Format, typer.Option("--format", help="Of the panel.")] = _Format.PARQUET,
    dtype: _Dtype = None,
    overwrite: _Overwrite = False,
) -> None:
    """Solve and simulate a model, and write the panel as well."""
    from lifestage.cli.inputs import read_job
    from lifestage.cli.subjects import starts

    with _reporting():
        check_folder(out, overwrite=overwrite)
        job = read_job(model, params, settings or (), overlay or ())
        people = starts(job, subjects, initial, seed=seed, dtype=dtype)
        if periods is None and run_of(job.model, job.params).engine.problem.horizon:
            periods = N_PERIODS
        result = job.model.simulate(
            params=job.params,
            seed=seed,
            n_periods=periods,
            dtype=dtype,
            draws=draws.value,
            **people,
        )
        save: Any = result.to_csv
        if panel == _Format.PARQUET:
            save = partial(result.to_dataframe().to_parquet, index=False)
        files = {
            "solution.h5": result.period_to_regime_to_V_arr.save,
            f"panel.{panel}": save,
            "report.html": partial(result.report, title=model),
        }
        write_files(out, files)


@app.command(
    epilog=_examples(
        "estimate model.py:model --data panel.dta --free cost scale=0.1:5",
        "estimate model.yml --data panel.csv --free beta=0.5:0.9:1 --moments a --out fit",
    )
)
def estimate(
    model: _Model,
    data: Annotated[Path, typer.Option(metavar="FILE", help="A row per subject and age.")],
    free: Annotated[
        list[str],
        typer.Option(
            metavar="NAME",
            help="A parameter; add =START, =LOW:HIGH or =LOW:START:HIGH. Repeatable.",
        ),
    ],
    moments: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Match its means by age, not the likelihood. Repeatable. Or file.py:function.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For the results; by default a new lifestage-estimate."),
    ] = None,
    params: _Params = None,
    settings: _Set = None,
    overlay: _Overlay = None,
    weights: Annotated[str | None, typer.Option(metavar="COLUMN", help="Survey weights.")] = None,
    weighting: Annotated[
        str | None, typer.Option(metavar="KIND", help="Of moments: identity, diagonal or optimal.")
    ] = None,
    initial: _Initial = None,
    measurements: Annotated[
        str | None, typer.Option(metavar="FILE.py:NAME", help="A dict of log densities by column.")
    ] = None,
    transitions: Annotated[
        bool, typer.Option("--transitions", help="Add the observed moves to the likelihood.")
    ] = False,
    missing: Annotated[
        str | None, typer.Option(metavar="skip", help="Sum over choices that are missing.")
    ] = None,
    smoothing: Annotated[
        float | None, typer.Option(metavar="SCALE", help="Of a likelihood without taste shocks.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the random draws.")] = 0,
    log: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Keeps every trial, to resume from.")
    ] = None,
    overwrite: _Overwrite = False,
) -> None:
    """Fit parameters to data, and write a report and tables of the estimates and the fit."""
    from lifestage.cli.estimates import read_free, read_moments, result_files
    from lifestage.cli.inputs import python_object, read_job
    from lifestage.estimation.estimation import estimate as fitted

    with _reporting():
        out = out or new_folder("lifestage-estimate", overwrite=overwrite)
        check_folder(out, overwrite=overwrite)
        starts, bounds = read_free(free)
        job = read_job(model, params, settings or (), overlay or ())
        fit = fitted(
            job.model,
            job.params,
            starts,
            data,
            bounds=bounds,
            moments=read_moments(moments or ()),
            weights=weights,
            weighting=weighting,
            initial_conditions=initial,
            measurements=measurements and python_object(measurements, "--measurements"),
            transitions=transitions,
            missing=missing,
            smoothing=smoothing,
            seed=seed,
            log_path=log,
        )
        typer.echo(fit.summary())
        write_files(out, result_files(fit, f"{model}, fitted to {data}"))
    if not fit.converged:
        raise typer.Exit(1)


@app.command(
    context_settings={"allow_interspersed_args": False},
    epilog=_examples("run analysis.py --its-own-option"),
)
def run(
    script: Annotated[str, typer.Argument(metavar="SCRIPT.py", help="The script to run.")],
    args: Annotated[list[str] | None, typer.Argument(help="Passed on to the script.")] = None,
) -> None:
    """Run a script with `lcm`, `heptapod_b` and `dynx` standing for lifestage."""
    path = Path(script)
    with _reporting():
        code, module = prepared(path, "__main__")
    sys.argv = [script, *(args or [])]
    sys.path[: 0 if sys.flags.safe_path else 1] = [str(path.resolve().parent)]
    try:
        exec(code, vars(module))
    except PyLCMError as error:
        _refuse(located(error, path, code))
    except Exception as error:
        below = error.__traceback__.tb_next if error.__traceback__ else None
        traceback.print_exception(type(error), error, below)
        raise typer.Exit(1) from None


@contextmanager
def _reporting() -> Iterator[None]:
    """Print warnings and lifestage's errors as plain messages."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: typer.echo(f"Warning: {message}", err=True)
        try:
            yield
        except (ConvergenceError, ImportError, MemoryError, OSError) as error:
            typer.echo(f"Error: {error}", err=True)
            raise typer.Exit(1) from None
        except PyLCMError as error:
            _refuse("\n".join([str(error), *getattr(error, "__notes__", ())]))


def _refuse(message: str) -> NoReturn:
    typer.echo(f"Error: {message}", err=True)
    raise typer.Exit(2)
