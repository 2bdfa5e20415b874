"""Turn YAML text into Sections.

Only the events of ruamel.yaml's parser are read. Its constructors never run, so no tag can make
an object. Plain words have their YAML 1.2 meaning: `1e-6` is a number, and `y` or `on` a word.
"""

import math
import re
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import YAMLError
from ruamel.yaml.representer import SafeRepresenter

from lifestage.exceptions import ModelFileError
from lifestage.stages.notes import FREE_TEXT, note
from lifestage.stages.tree import (
    Place,
    Section,
    Source,
    as_tree,
    check_size,
    fill_in,
    number_in,
    place_of,
    put,
)

_WORDS = {
    **dict.fromkeys(("", "~", "null", "Null", "NULL")),
    **dict.fromkeys(("true", "True", "TRUE"), True),
    **dict.fromkeys(("false", "False", "FALSE"), False),
    **{sign + word: float(sign + "inf") for sign in ("", "+", "-") for word in (".inf", ".Inf")},
    **dict.fromkeys((".nan", ".NaN"), math.nan),
}
_STANDARD = "tag:yaml.org,2002:"
_TAGS = {None, "!", *(_STANDARD + name for name in "str int float bool null map seq".split())}
_COMMA_NUMBER = re.compile(r"[-+]?\d[\d.]*,\d+(?:[eE][-+]?\d+)?")
_USE_A_POINT = "Write numbers with a decimal point and no thousands separator, as in 0.95 or 1000."

# Scripts load a file, change it and write it again.
SafeRepresenter.add_multi_representer(Section, SafeRepresenter.represent_dict)


def parse_yaml(text: str, source: Source) -> Section:
    """Return the mapping that `text` holds."""
    # Tabs and no-break spaces are harmless blanks, except that a tab has no width as an indent.
    text = re.sub("[\u00a0\u202f]", " ", re.sub("[\ufeff\u200b]", "", text))
    lines = [_without_harmless_tabs(line) for line in text.split("\n")]
    # The parser would take seconds to count this far.
    contents = [line.partition("#")[0].strip() for line in lines]
    check_size(Place(source, 1), 0, sum(line.count(",") or bool(line) for line in contents))
    reader = _Reader("\n".join(lines), source)
    try:
        return reader.document()
    except ModelFileError:
        raise
    # The scanner lets Python's own errors out for bad escapes and directives.
    except (YAMLError, AssertionError, ValueError, OverflowError) as error:
        raise _explained(error, lines, reader.place) from None


class _Reader:
    def __init__(self, text: str, source: Source) -> None:
        self.text = text
        self.events = YAML(typ="safe", pure=True).parse(text)
        self.place = Place(source, 1)
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.n_entries = 0

    def document(self) -> Section:
        top, found = self.place, None
        for event in self.events:
            if isinstance(event, events.NodeEvent):
                value = self.node(event, top, 0)
                if value is not None and found is not None:
                    raise top._replace(line=event.start_mark.line + 1).error(
                        "A second YAML document starts here. Remove the `---` above it."
                    )
                found = found if value is None else value
        if not isinstance(found, Section):
            problem = "is empty" if found is None else "holds no mapping"
            raise top.error(f"The file {problem}. Write it as lines of `key: value`.")
        return found

    def node(self, event: Any, place: Place, depth: int) -> Any:
        self.place = place
        if isinstance(event, events.AliasEvent):
            return self.alias(event.anchor, place, depth)
        before = self.n_entries
        self.n_entries += 1
        check_size(place, depth, self.n_entries)
        _check_tag(event, place)
        self.anchors.pop(event.anchor, None)
        value: Any
        if isinstance(event, events.MappingStartEvent):
            value = self.mapping(place, depth)
        elif isinstance(event, events.SequenceStartEvent):
            value = self.sequence(event, place, depth)
        else:
            value = _scalar(event, place)
        if event.anchor:
            self.anchors[event.anchor] = value, self.n_entries - before
        return value

    def alias(self, anchor: str, place: Place, depth: int) -> Any:
        if anchor not in self.anchors:
            raise place.error(
                f"The alias *{anchor} has no anchor above it, or lies inside its own anchor, which "
                f"makes a cycle. Mark an earlier entry with &{anchor}."
            )
        value, size = self.anchors[anchor]
        self.n_entries += size
        check_size(place, depth, self.n_entries)
        return as_tree(value, place=place)

    def sequence(self, start: Any, place: Place, depth: int) -> list[Any]:
        items = []
        while not isinstance(event := next(self.events), events.SequenceEndEvent):
            items.append(
                self.node(event, place._replace(line=event.start_mark.line + 1), depth + 1)
            )
        if start.flow_style and not any(isinstance(item, list | dict) for item in items):
            _check_commas(self.text[start.end_mark.index : event.start_mark.index], place)
        return items

    def mapping(self, place: Place, depth: int) -> Section:
        section, merged, last = Section(place=place), [], place
        while not isinstance(event := next(self.events), events.MappingEndEvent):
            here = place._replace(line=event.start_mark.line + 1)
            if not isinstance(event, events.ScalarEvent):
                raise here.error("A key must be a name. Remove the brackets, or quote it.")
            _check_tag(event, here)
            key, here = event.value, here.below(event.value)
            if key in section:
                raise here.error(
                    f"Duplicate key: `{key}` is also on line {place_of(section, key).line}. "
                    "Remove or rename one of the two."
                )
            value = self.node(next(self.events), here, depth + 1)
            if value is None:
                self.check_fragment(event, last)
            if key == "<<" and not event.style:
                merged += value if isinstance(value, list) else [value]
                if not all(isinstance(other, Section) for other in merged):
                    raise here.error("`<<` merges mappings. Give it an alias, as in `<<: *base`.")
            else:
                put(section, key, value, here)
            last = here
        for other in merged:
            fill_in(section, other)
        return section

    def check_fragment(self, key: Any, last: Place) -> None:
        """Refuse a key with no value that is the tail of a value which a comma cut in two."""
        start = key.start_mark.index
        if re.fullmatch(r"\d,\d", self.text[start - 2 : start + 1]):
            raise last.error(f"The number has a decimal comma before {key.value}. {_USE_A_POINT}")
        if not key.style and key.value.count(")") > key.value.count("("):
            raise last.error("Within braces, a comma ends a value. Put the expression in quotes.")
        if not key.style and (pair := re.fullmatch(r"(\w+)(:|\s*=\s*)(\S+)", key.value)):
            remedy = "Put a space after the colon."
            if pair[2] != ":":
                remedy = f"Write `{pair[1]}: {pair[3]}`."
            raise last._replace(line=key.start_mark.line + 1, keys=last.keys[:-1]).error(
                f"`{key.value}` is read as one word. {remedy}"
            )


def _scalar(event: Any, place: Place) -> Any:
    text = event.value
    is_typed = event.tag not in (None, "!", _STANDARD + "str")
    if not is_typed and (event.style or event.tag):
        return text
    if _COMMA_NUMBER.fullmatch(text) and not set(place.keys[-1:]) & {*FREE_TEXT, "name"}:
        raise place.error(f"{text} has a decimal comma. {_USE_A_POINT}")
    number = number_in(text)
    return _WORDS.get(text, text) if number is None else number


def _check_tag(event: Any, place: Place) -> None:
    if event.tag not in _TAGS:
        tag = event.tag.replace(_STANDARD, "!!")
        raise place.error(
            f"The YAML tag {tag} is not allowed, since a model file is plain data. Remove it. To "
            "share entries between files, use `master_file`."
        )


def _check_commas(inside: str, place: Place) -> None:
    """Refuse a list such as [0,7, 1,3], which YAML reads as four whole numbers."""
    groups = re.split(r"[,;]\s+|;", inside.strip())
    split = [group for group in groups if _COMMA_NUMBER.fullmatch(group) and "." not in group]
    whole = [group for group in groups if re.fullmatch(r"[-+]?\d+", group)]
    if not split or len(split) + len(whole) < len(groups) or "periods" in "".join(place.keys[-1:]):
        return
    if len(split) > 1 or re.search(r",0\d", split[0]):
        raise place.error(
            f"{split[0]} seems to have a decimal comma. {_USE_A_POINT} If these are two numbers, "
            "put a space after the comma."
        )
    if whole:
        note(place, f"{split[0]} is read as two numbers, not as one with a decimal comma.")


def _without_harmless_tabs(line: str) -> str:
    content = line.lstrip(" \t")
    if not content or content.startswith("#"):
        return line.replace("\t", " ")
    return line[: -len(content)] + content.replace("\t", " ")


def _explained(error: Exception, lines: list[str], place: Place) -> ModelFileError:
    """Return the parser's error with its likely cause."""
    mark = getattr(error, "problem_mark", None)
    if hasattr(error, "position"):
        line = "\n".join(lines)[: error.position].count("\n") + 1
        return place._replace(line=line).error(
            "The line holds a control character. Remove it, and save the file as UTF-8 text."
        )
    line = min(mark.line + 1, len(lines)) if mark else place.line or 1
    for number in range(min(place.line or 1, line), line + 1):
        text = lines[number - 1]
        here = Place(place.source, number, tuple(re.findall(r"^[\s-]*(\w+):", text)))
        if re.match(r" *\t", text):
            return here.error(
                "The line is indented with a tab, which YAML does not allow. Indent with spaces."
            )
        if text.startswith("```"):
            return here.error("This is a code fence of Markdown. Remove the line.")
    problem = getattr(error, "problem", None) or str(error)
    if (start := getattr(error, "context_mark", None)) and start.line + 1 != line:
        problem += f", {getattr(error, 'context', None)} from line {start.line + 1}"
    return place._replace(line=line).error(
        f"This is not valid YAML: {problem}. Check the indent, put a space after each colon, "
        "close every bracket and quote, and put expressions in quotes."
    )
