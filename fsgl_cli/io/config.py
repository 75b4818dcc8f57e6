"""The YAML reader. Scalars stay text until an option parses them, and nothing is constructed."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from fsgl_cli.errors import MOST_ALIKE, InputError, Problems, suggestion
from fsgl_cli.io.files import check_version, decode, read_bytes
from fsgl_cli.options.commands import COMMANDS, STEPS
from fsgl_cli.options.declare import Given, Raw, accepted, entries
from fsgl_cli.options.design import RoleOptions
from fsgl_cli.options.running import Cluster, WholeRun

CONFIG_VERSION = 4
MAX_BYTES = 2**20
MAX_DEPTH = 16
MAX_VALUES = 100_000
SPLIT_KEYS = ("test-where", "test-fraction", *entries(RoleOptions))
_BEFORE_A_VALUE = re.compile(r"^[- \u00a0]*([\w-]+:[ \u00a0]+)?", re.MULTILINE)
_NULL = "tag:yaml.org,2002:null"
_MERGE = "tag:yaml.org,2002:merge"
_OPPOSITE = {"true": "false", "false": "true", "yes": "no", "no": "yes", "on": "off", "off": "on"}
_PLAIN_TAGS = {
    f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "map", "seq")
}


@dataclass
class Config:
    """A config's options as they were typed, at its top level and in each section."""

    path: Path | None = None
    top: dict[str, Given] = field(default_factory=dict)
    sections: dict[str, dict[str, Given]] = field(default_factory=dict)
    problems: Problems = field(default_factory=Problems)  # so that later checks can add theirs
    version: int = CONFIG_VERSION


@dataclass
class _OpenCollection:
    """A list or mapping whose end the parser has not reached."""

    anchor: str | None
    count_at_start: int
    deepest: int  # the deepest level of nesting inside it so far


class _Extent(NamedTuple):
    """What an alias adds when it is expanded."""

    n_values: int
    n_levels: int


def _check_limits(path: Path, text: str) -> None:
    """Refuse YAML with tags, or that is too deep or too large once its aliases are expanded.

    It counts from the parser's events, before anything is built.
    """
    extent_of: dict[str | None, _Extent] = {}
    opened: list[_OpenCollection] = []
    count = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        assert event.start_mark is not None
        where = f"{path}, line {event.start_mark.line + 1}"
        depth = len(opened)
        if getattr(event, "tag", None) not in (None, *_PLAIN_TAGS):
            raise InputError(f"{where}: YAML tags are not allowed. Write a plain value.")
        if isinstance(event, yaml.CollectionStartEvent):
            depth += 1
            opened.append(_OpenCollection(event.anchor, count, depth))
            count += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            closed = opened.pop()
            depth = closed.deepest
            extent_of[closed.anchor] = _Extent(count - closed.count_at_start, depth - len(opened))
        elif isinstance(event, yaml.AliasEvent):
            if any(event.anchor == collection.anchor for collection in opened):
                raise InputError(f"{where}: the alias *{event.anchor} is inside its own anchor.")
            extent = extent_of.get(str(event.anchor), _Extent(n_values=1, n_levels=0))
            count += extent.n_values
            depth += extent.n_levels
        else:
            count += 1
        if opened:
            opened[-1].deepest = max(opened[-1].deepest, depth)
        if depth > MAX_DEPTH:
            raise InputError(f"{where}: nested deeper than the limit of {MAX_DEPTH} levels.")
        if count > MAX_VALUES:
            raise InputError(f"{where}: over the limit of {MAX_VALUES:,} values, counting aliases.")


class _Pair(NamedTuple):
    """One entry of a YAML mapping."""

    key: yaml.Node
    value: yaml.Node


class _Reader:
    """Turns the YAML nodes of one file into a `Config`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.config = Config(path)
        self.n_unknown = 0  # keys; a search for the nearest valid one is slow, and few are shown

    def where(self, node: yaml.Node) -> str:
        """Return the file and the line of a node, for a message."""
        return f"{self.path}, line {node.start_mark.line + 1}"

    def pairs(self, node: yaml.Node, fold: bool) -> dict[str, _Pair]:
        """Return a mapping's entries, with `<<` merged in. `fold` turns underscores to dashes."""
        if not isinstance(node, yaml.MappingNode):
            raise InputError(f"{self.where(node)}: expected 'key: value' lines.")
        merged: dict[str, _Pair] = {}
        own: dict[str, _Pair] = {}
        for key, value in node.value:
            if key.tag == _MERGE:
                others = value.value if isinstance(value, yaml.SequenceNode) else [value]
                for other in others:
                    merged = self.pairs(other, fold) | merged
                continue
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"{self.where(key)}: a key must be plain text.")
            name = key.value.strip().replace("_", "-") if fold else key.value
            if name in own:
                first = own[name].key.start_mark.line + 1
                self.config.problems.add(
                    f"{self.where(key)}: '{key.value}' repeats line {first}. Keep one."
                )
            own[name] = _Pair(key, value)
        return merged | own

    def raw(self, node: yaml.Node) -> Raw:
        """Return a node as text, or as lists and dictionaries of text."""
        if isinstance(node, yaml.SequenceNode):
            return [self.raw(item) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            pairs = self.pairs(node, fold=False)
            if node.flow_style and len(pairs) == 1:
                (name,) = pairs
                node_inside = pairs[name].value
                if node_inside.value == "":  # an unquoted template, as in `images: {image}`
                    return "{" + name + "}"
            return {name: self.raw(pair.value) for name, pair in pairs.items()}
        return str(node.value)

    def options(
        self, pairs: dict[str, _Pair], valid: dict[str, str], scope: str
    ) -> dict[str, Given]:
        """Return the options among these entries, and add a problem for each unknown key.

        `valid` gives the option's key for each accepted spelling, and `scope` names the section in
        a message.
        """
        found = {}
        for name, (key, value) in pairs.items():
            raw = self.raw(value)
            if name == "no-standardize" and "standardize" in valid:
                name = "standardize"
                raw = _OPPOSITE.get(str(raw).lower(), raw)
            if name not in valid:
                self.n_unknown += 1
                hint = suggestion(name, valid, 0.0) if self.n_unknown <= MOST_ALIKE else ""
                self.config.problems.add(
                    f"{self.where(key)}: unknown key '{key.value}'{scope}.{hint}"
                )
            elif value.tag != _NULL:
                found[valid[name]] = Given(raw, self.path.parent, f"{self.where(key)}, '{name}'")
        return found

    def version(self, node: yaml.Node) -> int:
        """Return the config's version, and refuse one that this fsgl cannot read."""
        typed = str(self.raw(node)).removesuffix(".0")
        version = int(typed) if typed.isdecimal() else typed
        check_version(self.path, version, CONFIG_VERSION)
        return int(version)

    def read(self, root: yaml.Node) -> Config:
        """Return the config that the root node holds."""
        config = self.config
        pairs = self.pairs(root, fold=True)
        if "version" in pairs:
            config.version = self.version(pairs.pop("version").value)

        valid_in = {step: _keys(COMMANDS[step]) for step in STEPS}
        valid_at_top = _keys(WholeRun)
        for keys in valid_in.values():
            valid_at_top |= keys
        valid_in["split"] = {key: key for key in SPLIT_KEYS}
        valid_in["plot"] = _keys(COMMANDS["plot"])
        valid_in["cluster"] = _keys(Cluster)
        valid_at_top |= {name: name for name in [*valid_in, "version"]}

        sections = [name for name in pairs if name in valid_in]
        for name in sections:
            node = pairs.pop(name).value
            with config.problems.caught():
                inside = {} if node.tag == _NULL else self.pairs(node, fold=True)
                config.sections[name] = self.options(inside, valid_in[name], f" in '{name}'")
        config.top = self.options(pairs, valid_at_top, "")
        return config


def _keys(kind: type) -> dict[str, str]:
    """Return the option's key for each spelling that a command accepts."""
    keys = {}
    for key, entry in accepted(kind).items():
        for spelling in (key, *entry.declared.aliases):
            keys[spelling] = key
    return keys


def read_config(path: Path) -> Config:
    """Read a config. Faults in keys are gathered in its `problems`, and unreadable YAML raises."""
    text = decode(path, read_bytes(path, MAX_BYTES))
    # Text from a web page or a document has no-break spaces, which YAML takes for letters.
    text = _BEFORE_A_VALUE.sub(lambda found: found[0].replace("\u00a0", " "), text)
    try:
        _check_limits(path, text)
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(
            f"{path}, line {line}: not valid YAML ({error.problem}). Indent with spaces, and quote "
            "a value that starts with { or *, or has one inside [ ] or { }."
        ) from None
    except yaml.YAMLError as error:
        raise InputError(f"{path}: not valid YAML ({' '.join(str(error).split())}).") from None
    if root is None:
        raise InputError(f"{path}: the config is empty.")
    return _Reader(path).read(root)


def config_bytes(content: dict[str, Any]) -> bytes:
    """Return the config.yaml that a result folder holds."""
    body = yaml.safe_dump(
        {"version": CONFIG_VERSION} | content, sort_keys=False, default_flow_style=None, width=100
    )
    return (
        f"# Every setting of this result. Repeat it: fsgl run config.yaml --out DIR\n{body}"
    ).encode()
