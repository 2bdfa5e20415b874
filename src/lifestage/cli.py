"""The `lifestage` command.

Exit status: 0 when done, 2 for bad input (one message, no traceback), 1 otherwise.
"""

import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Annotated, NoReturn

import typer

from lifestage.compat import install
from lifestage.exceptions import PyLCMError

app = typer.Typer(
    help="Solve and simulate dynamic programming models.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.command()
def demo(
    subjects: Annotated[int, typer.Option(min=1, help="How many lives to simulate.")] = 5000,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the random draws.")] = 0,
) -> None:
    """Solve and simulate a life-cycle model, and print profiles by age."""
    from rich.console import Console
    from rich.table import Column, Table

    from lifestage.examples import life_cycle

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


@app.command(context_settings={"allow_interspersed_args": False})
def run(
    script: Annotated[str, typer.Argument(metavar="SCRIPT.py", help="The script to run.")],
    args: Annotated[list[str] | None, typer.Argument(help="Passed on to the script.")] = None,
) -> None:
    """Run a script with `lcm`, `heptapod_b` and `dynx` standing for lifestage."""
    path = Path(script).absolute()
    try:
        code = compile(path.read_bytes(), path, "exec", dont_inherit=True)
    except OSError as error:
        _refuse(f"Cannot read the script {script}: {error.strerror}.")
    except (SyntaxError, ValueError) as error:
        _refuse(f"{script} is not valid Python: {error}")

    install()
    # As `python SCRIPT.py` does. `runpy` would tie `argv[0]` to `__file__`, and would drop
    # the module before the script's threads and exit handlers have run.
    module = sys.modules["__main__"] = ModuleType("__main__")
    module.__file__ = str(path)
    sys.argv = [script, *(args or [])]
    sys.path[: 0 if sys.flags.safe_path else 1] = [str(path.resolve().parent)]
    try:
        exec(code, vars(module))
    except PyLCMError as error:
        frames = traceback.extract_tb(error.__traceback__)
        line = [frame.lineno for frame in frames if frame.filename == code.co_filename][-1]
        _refuse(f"{script}, line {line}: {type(error).__name__}: {error}")
    except Exception as error:
        below = error.__traceback__.tb_next if error.__traceback__ else None
        traceback.print_exception(type(error), error, below)
        raise typer.Exit(1) from None


def _refuse(message: str) -> NoReturn:
    typer.echo(f"Error: {message}", err=True)
    raise typer.Exit(2)
