"""The tables of numerical methods, and how a component's method and its options are found."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from reprlib import repr as brief
from typing import Any, NamedTuple

from lifestage.spaces.spelling import AS_TYPO, did_you_mean
from lifestage.stages.notes import FREE_TEXT, check_keys, note
from lifestage.stages.references import Found, Names, reference_in, written
from lifestage.stages.tree import Place, Section, fill_in, place_of, subset, substitution

Slot = tuple[Section, str]


@dataclass(frozen=True)
class Family:
    """The methods for one job.

    Attributes:
        job: What messages call it.
        slots: The keys of `methods` that choose a method.
        keys: Each method's keys, separated by spaces.
        aliases: Other names of the methods.
        prefixes: What may stand before a method's name in a block of options: `interp_linear`.
        is_exact: Whether all methods give the same answer, so that an unknown one only warns.
    """

    job: str
    slots: tuple[str, ...]
    keys: Mapping[str, str]
    aliases: Mapping[str, str] = field(default_factory=dict)
    prefixes: tuple[str, ...] = ()
    is_exact: bool = False

    def named(self, word: Any) -> str | None:
        """Return the method that `word` spells, or None."""
        name = word.lower() if isinstance(word, str) else ""
        return name if name in self.keys else self.aliases.get(name)

    def of_block(self, key: str) -> str | None:
        """Return the method whose options a block called `key` holds, or None."""
        name = key.lower().removesuffix("_options")
        stems = (name.removeprefix(f"{prefix}_") for prefix in (*self.slots, *self.prefixes))
        return next(filter(None, map(self.named, stems)), None)

    def keys_of(self, name: str) -> list[str]:
        """Return the keys of a method."""
        return self.keys[name].split()


class Method(NamedTuple):
    """A chosen method, its options, and where it was chosen."""

    name: str
    options: Section
    place: Place


_RANGE = "min max points"
_GAUSSIAN = "mean std sigma n_points width prob_zero_income zero_income_value"
_FINITE = "values labels probs probabilities"
_AR1 = "rho sigma std n_points mean width"
GRIDS = Family(
    "grid type",
    ("default_grid", "grid_generation"),
    {
        **dict.fromkeys(("linspace", "geomspace", "chebyshev"), _RANGE),
        "int_range": "start stop step labels",
        **dict.fromkeys(("list", "enum", "custom"), "values labels"),
    },
    {"uniform": "linspace", "logspace": "geomspace", "log": "geomspace"},
    ("grid",),
)
INTERPOLATION = Family(
    "interpolation",
    ("interp", "interpolation"),
    {
        **dict.fromkeys(("linear", "nearest", "piecewise"), "extrapolate"),
        "cubic": "extrapolate bc_type",
    },
)
SHOCKS = Family(
    "shock method",
    ("shock_method", "shock_distribution", "shock_generation"),
    {
        "normal": _GAUSSIAN,
        "lognormal": _GAUSSIAN,
        "uniform": "min max n_points",
        "discrete": _FINITE,
        "iid": _FINITE,
        "discretemarkov": f"{_AR1} method values labels transition_matrix",
        "tauchen": _AR1,
        "rouwenhorst": _AR1.removesuffix(" width"),
        "manual": f"{_FINITE} transition_matrix",
    },
    {"markov": "discretemarkov", "discrete_markov": "discretemarkov", "explicit": "manual"},
    ("shock",),
)
INTEGRATION = Family(
    "integration method",
    ("integration_method", "expectation", "integration"),
    {"discretize": "n_points", "quadrature": "order", "montecarlo": "n_samples"},
    {"discretise": "discretize", "monte_carlo": "montecarlo"},
)
OPTIMIZATION = Family(
    "optimization method",
    ("optimization", "solution"),
    {
        "continuous": "",
        "egm": "monotone interp upper_envelope",
        "vfi": "brute_force grid_search",
        "pfi": "newton max_iter",
        "discrete_choice": "",
    },
    is_exact=True,
)
COMPILATION = Family(
    "compilation",
    ("compilation", "function_compilation"),
    {"eval": "", "sympy": "use_lambdify", "numba": "nopython parallel fastmath"},
    is_exact=True,
)
FAMILIES = (GRIDS, INTERPOLATION, SHOCKS, INTEGRATION, OPTIMIZATION, COMPILATION)

OLD_SPELLINGS = {
    "function_compilation": "compilation",
    "constraint_compilation": "compilation",
    "grid_generation": "default_grid",
    "interpolation": "interp",
    "shock_distribution": "shock_method",
    "shock_generation": "shock_method",
}
SLOTS = ("simulation", "upper_envelope", *OLD_SPELLINGS, *(s for f in FAMILIES for s in f.slots))
# The words for what a mover does, which stand where a method's name may.
TASKS = (*SLOTS, "identity", "histogram", "forward", "backward")
BUILT_IN_WORDS = frozenset(("fues", *TASKS, *(n for f in FAMILIES for n in (*f.keys, *f.aliases))))
# The keys for which a value in `methods` or `settings` serves all components. The others describe
# one grid or one shock, and a setting that happens to be called `step` or `mean` must not.
GLOBAL_KEYS = """points n_points width order n_samples extrapolate bc_type use_lambdify nopython
    parallel fastmath monotone brute_force grid_search newton max_iter upper_envelope""".split()

MESH_KEYS = ("create_mesh", "no_mesh")

_NAMING = ("method", "type", "name")


def slots_in(family: Family, sections: Iterable[Section]) -> list[Slot]:
    """Return the places in `sections` where a method of the family may be chosen, in order."""
    return [(section, key) for section in sections for key in family.slots]


def choose(
    family: Family, slots: Iterable[Slot], names: Names, *, fall_through: bool = True
) -> Method:
    """Return the method that the first of `slots` names, with the options written there.

    Its name is empty if no slot names one or, unless `fall_through`, if the first does not.
    """
    options, place = Section(), place_of(names.levels[0][0])
    for section, key in slots:
        if section.get(key) is None:
            continue
        name, block = _read_slot(family, section, key, names)
        fill_in(options, block)
        if name or not fall_through:
            return Method(name or "", options, place_of(section, key))
    return Method("", options, place)


def options_of(
    family: Family,
    method: Method,
    own: Sequence[Section],
    names: Names,
    fallback: Sequence[Section] = (),
) -> Section:
    """Return a method's keys: a component's `own`, then the method's options, then global values.

    `fallback` holds more global values, for any key.
    """
    keys = family.keys_of(method.name)
    check_options(method.options, family, method.name)
    shared = [section for level in names.levels for section in level[:2]]
    blocks = [
        block
        for section in shared
        for key in section
        if family.of_block(key) == method.name
        and isinstance(block := names.follow(section, key, words=False).value, Section)
    ]
    everywhere = [
        subset(s, [key for key in keys if key in GLOBAL_KEYS and _is_alive(s, key, names)])
        for s in shared
    ]
    options = Section(place=place_of(own[0]) if own else method.place)
    for section in (*own, method.options, *blocks, *fallback, *everywhere):
        fill_in(options, subset(section, [key for key in keys if section.get(key) is not None]))
    return options


def require(options: Section, keys: Iterable[str], what: str, own: Iterable[Section]) -> None:
    """Raise unless `options` has the `keys` that `what` needs."""
    if missing := [key for key in keys if key not in options]:
        hint = did_you_mean(missing[0], (k for s in own for k in s if k not in options), AS_TYPO)
        lines = ", ".join(f"`{key}: ...`" for key in missing)
        raise place_of(options).error(f"{what} needs `{missing[0]}`.{hint} Add {lines}.")


def check_options(section: Section, family: Family, name: str, also: Iterable[str] = ()) -> None:
    """Note the keys of `section` that the method `name` does not take."""
    known = [*family.keys_of(name), *also]
    others = {key for method in family.keys for key in family.keys_of(method)} - set(known)
    for key in section:
        if key in others:
            note(place_of(section, key), f"`{key}` is ignored by {name}.")
    check_keys(subset(section, [key for key in section if key not in others]), known)


def check_methods(methods: Section, mentioned: set[str], also: Iterable[str] = ()) -> None:
    """Note the keys of a `methods` block that are no slot, option or target of a reference."""
    for key, value in methods.items():
        owners = [(family, name) for family in FAMILIES if (name := family.of_block(key))]
        if owners and isinstance(value, Section):
            check_keys(value, [*_NAMING, *(k for f, name in owners for k in f.keys_of(name))])
        elif key not in mentioned:
            check_keys(subset(methods, [key]), [*SLOTS, *GLOBAL_KEYS, *also])


def note_old_spellings(section: Section) -> None:
    """Warn of slots that have a newer name."""
    for key in section:
        if key in OLD_SPELLINGS:
            text = f"`{key}` is an old spelling: write `{OLD_SPELLINGS[key]}`."
            note(place_of(section, key), text, DeprecationWarning)


def _is_alive(section: Section, key: str, names: Names) -> bool:
    return key in section and not reference_in(names.follow(section, key).value)


def _read_slot(
    family: Family, section: Section, key: str, names: Names
) -> tuple[str | None, Section]:
    """Return the method that one slot names, if any, and the options that it carries."""
    raw = written(section, key)
    if name := family.named(raw):
        return name, Section()
    found = names.follow(section, key)
    if isinstance(found.value, Mapping):
        token = reference_in((substitution(section, key) or [None])[0])
        return _read_block(family, found, [*found.trail, *filter(None, [token])])
    words = (found.missing or found.value, *reversed(found.trail))
    if name := next(filter(None, map(family.named, words)), None):
        return name, Section()
    names_task = key in (*_NAMING, "solution") and any(str(w).lower() in TASKS for w in words)
    if names_task or found.missing in family.slots:
        return None, Section()
    word = found.missing or found.value
    problem = f"{brief(word)} is no {family.job}.{did_you_mean(str(word), family.keys)}"
    if not family.is_exact:
        raise found.place.error(f"{problem} Use one of {', '.join(family.keys)}.")
    if not reference_in(found.value):  # A dead reference has had its warning.
        note(found.place, f"{problem} It is ignored.")
    return None, Section()


def _read_block(family: Family, found: Found, tokens: list[str]) -> tuple[str | None, Section]:
    block = found.value if isinstance(found.value, Section) else Section(found.value, found.place)
    options = subset(
        block, [key for key in block if key not in (*_NAMING, *family.slots, *FREE_TEXT)]
    )
    for key in (*_NAMING, *family.slots):
        if isinstance(found.names.follow(block, key).value if key in block else None, str | list):
            return _read_slot(family, block, key, found.names)[0], options
    if len(block) == 1 and (name := family.named(key := next(iter(block)))):
        return name, block[key] if isinstance(block[key], Section) else Section()
    return next(filter(None, map(family.of_block, reversed(tokens))), None), options
