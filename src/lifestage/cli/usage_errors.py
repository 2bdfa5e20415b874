"""Answer the usual mistakes on the command line, which its parser would only call invalid."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import typer
from typer.core import TyperGroup

from lifestage.spaces.spelling import did_you_mean

_YAML = (".yml", ".yaml")


class Commands(TyperGroup):
    """The commands of `lifestage`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Refuse a mistake with the line that was meant, and else parse as usual."""
        for message in _usage_errors(args, self.commands):
            typer.echo(f"Error: {message}", err=True)
            raise typer.Exit(2)
        return super().parse_args(ctx, list(_with_lists_spelt_out(args)))


def _with_lists_spelt_out(args: Sequence[str]) -> Iterator[str]:
    """Yield `--free a --free b` for `--free a b`, if the model has come before."""
    has_lists, option = args[:1] == ["estimate"] and not "".join(args[1:2]).startswith("-"), ""
    for before, word in pairwise(["", *args]):
        if word.startswith("-"):
            option = word.partition("=")[0]
        elif has_lists and option in ("--free", "--moments") and before != option:
            yield option
        yield word


def _usage_errors(args: Sequence[str], commands: Mapping[str, Any]) -> Iterator[str]:
    first, second, *_ = [*args, "", ""]
    if first not in commands:
        if first and (".py:" in first or Path(first).exists()):
            yield f"A command comes first, as in `lifestage check {first}`. See `lifestage --help`."
        return
    if second.endswith(".ipynb"):
        yield f"{second} is a notebook. Put the model in a .py file, and name that."
    if first == "run" and second.endswith(_YAML):
        yield f"`run` is for Python scripts. Write `lifestage solve {second} --out results`."
    options = [name for parameter in commands[first].params for name in parameter.opts]
    for word, after in pairwise([*args, ""]) if "--set" in options else ():
        option, _, value = word.partition("=")
        value = value or after
        if option == "--set" and value and "=" not in value.rstrip("="):
            yield f"--set takes name=value without spaces, as in --set {value.rstrip('=')}=0.9."
        if option == "--params" and "=" in value and not Path(value).exists():
            yield f"--params takes a file. For one parameter, write --set {value}."
        if option.startswith("--") and option not in options and re.match(r"-?\.?\d", value):
            yield (
                f"There is no option {option}.{did_you_mean(option, options)} For a parameter of "
                f"the model, write --set {option[2:]}={value}."
            )
