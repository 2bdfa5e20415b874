"""Suggestions for misspelt names."""

from collections.abc import Callable, Collection, Iterable

from lifestage.exceptions import InvalidParamsError

# What papers and other tools call the names that are fixed here.
_SYNONYMS = {
    "beta": "discount_factor",
    "ln": "log",
    "num_periods": "horizon",
    "period": "age",
    "periods": "horizon",
    "utility": "reward",
}
# Other openings: where the name that is offered is the misspelt one, and where an argument is.
AS_TYPO, AS_ARGUMENT = "Is it misspelt as", "Or should the argument be"


def did_you_mean(name: object, options: Iterable[object], words: str = "Did you mean") -> str:
    """Return " Did you mean 'x'?" for the option nearest to `name`, or "" if none is near."""
    from difflib import get_close_matches

    by_lower_case = {str(option).lower(): str(option) for option in options if option != name}
    nearest = get_close_matches(str(name).lower(), by_lower_case, n=1)
    if not nearest and (synonym := _SYNONYMS.get(str(name).lower())) in by_lower_case:
        nearest = [synonym]
    return f" {words} {by_lower_case[nearest[0]]!r}?" if nearest else ""


def check_among(
    name: object, known: Collection[str], fault: str, error: Callable[[str], Exception] = ValueError
) -> None:
    """Raise unless `name` is known. The sentence `fault` opens the message."""
    if not (isinstance(name, str) and name in known):
        raise error(f"{fault} Choose among {list(known)}.{did_you_mean(str(name), known)}")


def check_option(argument: str, value: object, options: tuple[str, ...], title: str = "") -> None:
    """Raise unless an argument is None or one of `options`, which a `title` may stand for."""
    if value is not None and not (isinstance(value, str) and value in options):
        raise InvalidParamsError(
            f"{argument}={value!r} is unknown.{did_you_mean(str(value), options)} Choose one of "
            f"{title or options}, or leave it out."
        )
