"""From a config and the command line to each step's options, and to what joins the steps.

Later sources win: the config's top, what a step takes over from `fit`, `split`, the outputs of
earlier steps, the step's own section, the command line.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from fsgl_cli.errors import InputError
from fsgl_cli.io import hemispheres
from fsgl_cli.io.config import Config
from fsgl_cli.io.tables.cells import name_key
from fsgl_cli.options.commands import COMMANDS, STEPS
from fsgl_cli.options.declare import Given, Raw, accepted, build, entries
from fsgl_cli.options.model import Analysis, Maps, Model, Regional
from fsgl_cli.options.running import Cluster, Distributed
from fsgl_cli.options.runs import Runs
from fsgl_cli.options.subjects import Subjects
from fsgl_cli.options.values import absolute

_SPLIT = {"test-where", "test-fraction"}
_SELECTION = {"where", "require", *_SPLIT}
_ANALYSES = ("evaluate", "localize", "compare")  # which need no fitted model
_DEPENDENCE = ("person", "family", "site", "permute-blocks", "permute-within")
_CANDIDATES = {"alpha", "gamma", "pair"}
# Without these, build-fusion only writes what a fit uses anyway.
_OWN_GRAPH = {"neighbours", "within"}
_FROM_FIT = {
    "make-mask": {*entries(Maps), "random-seed"},
    "seedmap": {*entries(Subjects), "mask"} - {"where"},
    "cluster-groups": {*entries(Maps), "mask", "mesh", "random-seed"},
    "build-fusion": {"mask", "mesh"},
    "predict": {*entries(Maps), *entries(Regional), "categorical", "random-seed"},
    "evaluate": {*entries(Model), "blend", "random-seed"},
    "localize": {*entries(Analysis), "random-seed"} - _CANDIDATES,
    "compare": {*entries(Model), "random-seed"} - _CANDIDATES - {"lambda", "adaptive"},
}


class ImageNames(NamedTuple):
    """Of the images that one step hands to the next."""

    mask: str = "mask.nii.gz"
    groups: str = "groups.nii.gz"


@dataclass(frozen=True)
class Link(Given):
    """A value that is the output of a step."""

    step: str


@dataclass(frozen=True)
class Pipeline:
    config: Config
    out: Path | None  # the folder that holds a folder for each step
    whole: bool  # all steps run; without sections, a config is otherwise one command's
    names: ImageNames = ImageNames()

    @classmethod
    def of(cls, config: Config, out: Path | None = None) -> "Pipeline":
        given = config.top.get("out")
        if out is None and given is not None and isinstance(given.raw, str):
            return cls(config, absolute(given.base, given.raw), False)
        return cls(config, out, out is not None)

    @property
    def has_sections(self) -> bool:
        return any(step in self.config.sections for step in STEPS)

    @property
    def mesh(self) -> Given | None:
        """Wherever the config names it, it is a fact about the data of all steps."""
        layers = (self.config.top, *self.config.sections.values())
        return next((layer["mesh"] for layer in layers if "mesh" in layer), None)

    @property
    def _masks_from_maps(self) -> bool:
        return "from-maps" in self.config.top | self.config.sections.get("make-mask", {})

    @property
    def steps(self) -> list[str]:
        """Those with a section, and those that the other keys imply."""
        top, sections = self.config.top, self.config.sections
        steps = {step for step in STEPS if step in sections}
        if "outcome" in top and not steps & {*_ANALYSES}:
            steps.add("fit")
        has_maps = any("images" in keys for keys in (top, *sections.values()))
        if {"bold", "bids"} & top.keys() and not has_maps:
            steps.add("seedmap")
        fit = top | sections.get("fit", {}) | sections.get("split", {})
        # Without a mask, only the subjects' files can tell which grayordinates there are.
        masked = "mask" in fit or steps & {"make-mask", "seedmap"}
        if ("fit" in steps or _OWN_GRAPH & top.keys()) and "fusion" not in fit and masked:
            steps.add("build-fusion")
        # A saved config has `test-where: []` if nobody was held out.
        if "fit" in steps and any(fit[key].raw for key in _SPLIT & fit.keys()):
            steps.add("predict")
        return [step for step in STEPS if step in steps]

    def output(self, step: str) -> Path | None:
        own = self.config.sections.get(step, {}).get("out")
        if own is not None and isinstance(own.raw, str):
            return absolute(own.base, own.raw)
        files = {
            "make-mask": self.names.mask,
            "cluster-groups": self.names.groups,
            "build-fusion": "fusion.npz",
        }
        return None if self.out is None else self.out / step / files.get(step, "")

    def _link(self, step: str, name: str = "") -> Given:
        output = self.output(step)
        if output is None:
            raise InputError(f"{self.config.path}: 'out:' must say where '{step}' writes.")
        return Link(str(output / name), Path(), f"the output of {step}", step)

    def _before(self, earlier: str, step: str) -> bool:
        return earlier in self.steps and STEPS.index(earlier) < STEPS.index(step)

    def _needed_columns(self) -> Given | None:
        """Steps agree on their subjects, and map no subject that the model would leave out."""
        sections = self.config.sections
        model = next((sections[s] for s in ("fit", *_ANALYSES) if s in sections), {})
        given = self.config.top | model
        names: list[Raw] = []
        for key in ("outcome", "covariates"):
            raw = given[key].raw if key in given else []
            names += (
                raw if isinstance(raw, list) else str(raw).split(",") if key != "outcome" else [raw]
            )
        return Given(names, Path(), "the model's columns") if names else None

    def _permutes_within_known_sites(self) -> bool:
        model = self.given(
            next((s for s in ("fit", *_ANALYSES) if s in self.steps), "fit"), {}, False
        )
        named = {
            key: str(model[key].raw) for key in ("permute-within", "harmonize") if key in model
        }
        needed = self._needed_columns()
        sites = [named.get("harmonize", ""), *map(str, needed.raw if needed else ())]
        return name_key(named.get("permute-within", "?")) in map(name_key, sites)

    def given(
        self, step: str, command_line: dict[str, Given], linked: bool = True
    ) -> dict[str, Given]:
        """Without `linked`, inputs stay the config's, as they are before anything has run."""
        config, keys = self.config, accepted(COMMANDS[step])
        fit, own = config.sections.get("fit", {}), config.sections.get(step, {})
        given = ({"mesh": self.mesh} if self.mesh else {}) | config.top
        if step in STEPS and (self.has_sections or self.whole):
            given.pop("out", None)
            if self.output(step) is not None:
                given["out"] = self._link(step)
            taken = {key: value for key, value in fit.items() if key in _FROM_FIT.get(step, ())}
            given = taken | given if step == "seedmap" else given | taken
            # Dependence that one step declares is a fact about the subjects of all.
            for keyed in (config.sections.get(name, {}) for name in ("evaluate", "localize")):
                given = {key: keyed[key] for key in _DEPENDENCE if key in keyed} | given
            if step == "evaluate" and "simulate" in config.sections:
                given.pop("repeats", None)  # at the top it has always been the simulation's
            shared = {"seedmap", "cluster-groups", "predict"} & set(self.steps)
            if (shared or self._masks_from_maps) and (needed := self._needed_columns()):
                given.setdefault("require", needed)
        given |= config.sections.get("split", {})
        if step == "predict" and "subjects" in own | command_line:  # new subjects: all of them
            given = {key: value for key, value in given.items() if key not in _SELECTION}
        if step in STEPS and (self.has_sections or self.whole):
            given = self._with_links(step, given, {*own, *command_line}, linked)
        if step == "cluster-groups" and self._permutes_within_known_sites():
            given.pop("permute-within", None)  # it would have to guess, and might split otherwise
        layered = given | own | command_line
        if step != "seedmap" and not {"connectomes", "region-series"} & layered.keys():
            given.pop("seed", None)  # at the top it is seedmap's
        stated = {key for key, value in layered.items() if value.raw}
        if step == "localize" and not {"alpha", "pair"} & stated:
            given.pop("groups", None)  # its own alpha has no group term
        for layer in (own, command_line):
            for rivals in ({"pair"}, {"alpha", "gamma"}):
                if rivals & layer.keys():
                    given = {k: v for k, v in given.items() if k not in _CANDIDATES - rivals}
            given |= layer
        return {key: value for key, value in given.items() if key in keys}

    def _with_links(
        self, step: str, given: dict[str, Given], own: set[str], linked: bool
    ) -> dict[str, Given]:
        links: dict[str, tuple[str, str]] = {}
        if self._before("make-mask", step) and "mask" not in given:
            links["mask"] = ("make-mask", "")
        if self._before("seedmap", step) and "subjects" not in own:
            dropped = {*entries(Runs), "images"}
            given = {key: value for key, value in given.items() if key not in dropped}
            if linked:
                links["subjects"] = ("seedmap", "subjects.tsv")
                if step == "fit" or "mask" not in self.config.sections.get("fit", {}):
                    links["mask"] = ("seedmap", self.names.mask)
            else:
                first = self.given("seedmap", {}, linked=False)
                given = {k: first[k] for k in ("subjects", "mask") if k in first} | given
            if "id-column" in self.config.sections.get("seedmap", {}):
                given.setdefault("id-column", self.config.sections["seedmap"]["id-column"])
        if self._before("cluster-groups", step) and "groups" not in given:
            links["groups"] = ("cluster-groups", "")
        keyed = self.config.top | self.config.sections.get("build-fusion", {})
        shaping = {key for key, value in keyed.items() if (key, value.raw) != ("neighbours", "6")}
        if self._before("build-fusion", step) and "fusion" not in given and shaping & _OWN_GRAPH:
            links["fusion"] = ("build-fusion", "")
        if self._before("fit", step) and "model" not in given:
            links["model"] = ("fit", "")
        keys = entries(COMMANDS[step])
        return given | {k: self._link(*to) for k, to in links.items() if k in keys and k not in own}

    def options(self, step: str, command_line: dict[str, Given], linked: bool = True) -> Any:
        kind = COMMANDS[step]
        where = f"'{step}'" if self.config.path is None else f"{self.config.path}: '{step}'"
        options: Any = build(kind, self.given(step, command_line, linked), where)
        if issubclass(kind, Distributed) and "cluster" in self.config.sections:
            cluster = build(
                Cluster, self.config.sections["cluster"], f"{self.config.path}: 'cluster'"
            )
            if getattr(options, "shard", None) is None:  # a shard is a batch job already
                options = replace(options, cluster=cluster)
        return options

    def links(self, step: str, command_line: dict[str, Given]) -> dict[str, Link]:
        """The inputs that are earlier steps' outputs."""
        given = self.given(step, command_line).items()
        return {k: value for k, value in given if k != "out" and isinstance(value, Link)}

    def check_earlier_steps(self, step: str, command_line: dict[str, Given]) -> None:
        for key, given in self.links(step, command_line).items():
            earlier = given.step
            if not hemispheres.exists(Path(str(given.raw))):
                raise InputError(
                    f"{self.config.path}: '{step}' needs {given.raw}, which '{earlier}' makes. "
                    f"Run 'fsgl {earlier} --config' on this file first, or give --{key}."
                )
