"""From a config and the command line to the typed options of each step.

A step's settings come from these sources, of which a later one wins:

1. the top of the config;
2. the keys that the step takes over from the section `fit`, though for seedmap the top wins;
3. the section `split`;
4. the step's own section;
5. the command line.

An earlier step's output fills an option only if none of these sets it. The exception is seedmap,
whose table and mask replace inherited ones. `steps.py` says what each step takes and hands on.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from fsgl_cli.errors import InputError, Problems
from fsgl_cli.io import hemispheres
from fsgl_cli.io.config import Config
from fsgl_cli.io.tables.cells import name_key
from fsgl_cli.options.commands import COMMANDS, STEPS, RunConfig
from fsgl_cli.options.declare import Given, Raw, accepted, build, entries
from fsgl_cli.options.model import Analysis
from fsgl_cli.options.running import Cluster, Distributed
from fsgl_cli.options.runs import Runs
from fsgl_cli.options.values import absolute
from fsgl_cli.pipeline import older_configs
from fsgl_cli.pipeline.steps import (
    ANALYSES_WITHOUT_MODEL,
    OWN_GRAPH,
    PENALTIES,
    RULES,
    SPLIT,
    WITHOUT_OUTCOME,
    Layers,
    Link,
    Settings,
)
from fsgl_cli.study.columns import unused_categorical

_DEPENDENCE = ("person", "family", "site", "permute-blocks", "permute-within")
_ANALYSES = ("fit", *ANALYSES_WITHOUT_MODEL)


class ImageNames(NamedTuple):
    """The file names of the images that one step hands to the next."""

    mask: str = "mask.nii.gz"
    groups: str = "groups.nii.gz"


class SharedSteps(NamedTuple):
    """How the steps that know no outcome run, if they serve several."""

    out: Path  # the folder that holds a folder for each of them
    settings: Settings  # which choose their subjects
    n_outcomes: int


@dataclass(frozen=True)
class Step:
    """One step with its settled options."""

    name: str
    options: Any
    links: dict[str, Link]  # the options that are earlier steps' outputs
    # For the check. Seedmap's table and mask do not exist yet, so its inputs stand in.
    options_to_check: Any


@dataclass(frozen=True)
class Run:
    """A config with all its steps settled, and the faults that were found on the way."""

    options: RunConfig
    steps: dict[str, Step]  # in order, without those whose options are at fault
    outputs: dict[str, Path]  # of every step
    config_path: Path | None
    problems: Problems
    n_outcomes: int  # that the command analyses, of which this run has one

    def without(self, step: str) -> "Run":
        """Return the run less a step whose output no other step needs."""
        steps = {name: each for name, each in self.steps.items() if name != step}
        outputs = {name: path for name, path in self.outputs.items() if name != step}
        return replace(self, steps=steps, outputs=outputs)


def _overlaid(settings: Settings, layer: Settings) -> dict[str, Given]:
    """Lay one source over others. Its pairs replace their alpha and gamma, and the reverse."""
    result = dict(settings)
    for alternative in ({"pair"}, {"alpha", "gamma"}):
        if alternative & layer.keys():
            for key in PENALTIES - alternative:
                result.pop(key, None)
    return result | dict(layer)


@dataclass(frozen=True)
class Pipeline:
    """A config, read as a chain of steps or as the options of one command."""

    config: Config
    out: Path | None  # the folder that holds a folder for each step
    runs_all_steps: bool
    names: ImageNames = ImageNames()
    shared: SharedSteps | None = None

    @classmethod
    def of(cls, config: Config, out: Path | None = None) -> "Pipeline":
        """With `out`, all steps run into that folder. Without it, the config serves one command."""
        stated = config.top.get("out")
        if out is None and stated is not None and isinstance(stated.raw, str):
            return cls(config, absolute(stated.base, stated.raw), False)
        return cls(config, out, out is not None)

    # What the config as a whole says

    def _section(self, name: str) -> dict[str, Given]:
        return self.config.sections.get(name, {})

    @property
    def mesh(self) -> Given | None:
        """The mesh, which is a fact about the data of all steps wherever the config names it."""
        layers = (self.config.top, *self.config.sections.values())
        return next((layer["mesh"] for layer in layers if "mesh" in layer), None)

    @cached_property
    def steps(self) -> list[str]:
        """The steps that have a section and those that other keys imply, in their order."""
        top = self.config.top
        steps = {step for step in STEPS if step in self.config.sections}
        if "weights" in top | self._section("predict"):
            steps.add("predict")
        elif "outcome" in top and steps.isdisjoint(ANALYSES_WITHOUT_MODEL):
            steps.add("fit")
        has_maps = any("images" in layer for layer in (top, *self.config.sections.values()))
        if {"bold", "bids"} & top.keys() and not has_maps:
            steps.add("seedmap")
        fit = top | self._section("fit") | self._section("split")
        # build-fusion needs a mask. A study of CIFTI files may have none, and then skips it.
        has_mask = "mask" in fit or steps & {"make-mask", "seedmap"}
        if ("fit" in steps or OWN_GRAPH & top.keys()) and "fusion" not in fit and has_mask:
            steps.add("build-fusion")
        # A saved config has `test-where: []` if nobody was held out.
        if "fit" in steps and any(fit[key].raw for key in SPLIT & fit.keys()):
            steps.add("predict")
        return [step for step in STEPS if step in steps]

    @property
    def _is_chain(self) -> bool:
        """Whether steps feed each other. A config without sections may be one command's."""
        return self.runs_all_steps or any(step in self.config.sections for step in STEPS)

    @cached_property
    def _model_columns(self) -> list[Raw]:
        """The outcome and the covariates of the first analysis, as they were typed."""
        sections = self.config.sections
        own = next((sections[step] for step in _ANALYSES if step in sections), {})
        model = self.config.top | own
        columns: list[Raw] = []
        if "outcome" in model:
            outcome = model["outcome"].raw
            columns += outcome if isinstance(outcome, list) else [outcome]

        def listed(key: str) -> list[Raw]:
            raw = model[key].raw if key in model else []
            return raw if isinstance(raw, list) else [*str(raw).split(",")]

        of_maps = [str(name).strip().casefold() for name in listed("map-covariates")]
        curved = [name for name in listed("spline") if str(name).strip().casefold() not in of_maps]
        return columns + listed("covariates") + curved

    @cached_property
    def _requires_model_columns(self) -> bool:
        """Whether steps such as make-mask must drop subjects who lack the outcome or a covariate.

        All steps then use the same subjects.
        """
        masks_from_maps = "from-maps" in self.config.top | self._section("make-mask")
        return masks_from_maps or any(RULES[step].must_match_model for step in self.steps)

    def output(self, step: str) -> Path | None:
        """Return the file or folder that a step writes, if the config says where."""
        stated = self._section(step).get("out")
        if stated is not None and isinstance(stated.raw, str):
            return absolute(stated.base, stated.raw)
        if self.out is None:
            return None
        file_names = {
            "make-mask": self.names.mask,
            "cluster-groups": self.names.groups,
            "build-fusion": "fusion.npz",
        }
        out = self.shared.out if self.shared and step in WITHOUT_OUTCOME else self.out
        return out / step / file_names.get(step, "")

    def _link(self, step: str, file_name: str = "") -> Link:
        output = self.output(step)
        if output is None:
            raise InputError(f"{self.config.path}: 'out:' must say where '{step}' writes.")
        return Link(str(output / file_name), Path(), f"the output of {step}", step)

    # One step's settings, source by source

    def _from_config(self, step: str) -> dict[str, Given]:
        """Return what a step inherits from the config's top and from the other sections."""
        settings = older_configs.defaults_of_its_version(self.config, step) | self.config.top
        if self.mesh:
            settings.setdefault("mesh", self.mesh)
        if step in RULES and self._is_chain:
            settings.pop("out", None)
            if self.output(step) is not None:
                settings["out"] = self._link(step)
            rules = RULES[step]
            from_fit = {
                k: given for k, given in self._section("fit").items() if k in rules.from_fit
            }
            if rules.top_wins_over_fit:
                settings = _overlaid(from_fit, settings)
            else:
                settings = _overlaid(settings, from_fit)
            # Dependence that one step declares is a fact about the subjects of all.
            for section in (self._section("evaluate"), self._section("localize")):
                settings = {key: section[key] for key in _DEPENDENCE if key in section} | settings
            if self._requires_model_columns and self._model_columns:
                needed = Given(self._model_columns, Path(), "the model's columns")
                settings.setdefault("require", needed)
            if self.shared and step in WITHOUT_OUTCOME:
                settings |= self.shared.settings
        return settings | self._section("split")

    def _with_outputs(
        self, step: str, inherited: Settings, own: Settings, seedmap_has_run: bool
    ) -> dict[str, Given]:
        """Return the inherited settings with the outputs of the earlier steps."""
        settings = dict(inherited)
        earlier = [name for name in self.steps if STEPS.index(name) < STEPS.index(step)]
        links = {}
        for name in earlier:
            key = RULES[name].provides
            if key and key not in inherited and RULES[name].is_handed_on(self.config):
                links[key] = (name, "")
        if "seedmap" in earlier and "subjects" not in own:
            for key in (*entries(Runs), "images"):  # its table names the maps and their cleaning
                settings.pop(key, None)
            if seedmap_has_run:
                links["subjects"] = ("seedmap", "subjects.tsv")
                if settings.get("join") == self.settings("seedmap", {}).get("join"):
                    settings.pop("join", None)  # that table has the joined columns already
                if step == "fit" or "mask" not in self._section("fit"):
                    links["mask"] = ("seedmap", self.names.mask)
            else:
                of_seedmap = self.settings("seedmap", {})
                for key in {"subjects", "join", "carry-over", "mask"} & of_seedmap.keys():
                    settings.setdefault(key, of_seedmap[key])
            if "id-column" in self._section("seedmap"):
                settings.setdefault("id-column", self._section("seedmap")["id-column"])
        for key, (name, file_name) in links.items():
            if key in entries(COMMANDS[step]) and key not in own:
                settings[key] = self._link(name, file_name)
        return settings

    def _not_inherited(self, step: str, layers: Layers) -> set[str]:
        first_analysis = next((name for name in _ANALYSES if name in self.steps), "fit")
        model = self._from_config(first_analysis) | self._section(first_analysis)
        columns = [str(name) for name in self._model_columns]
        older = older_configs.keys_not_inherited(step, self.config, layers, model, columns)
        return {*RULES[step].declines(layers), *older}

    def settings(
        self, command: str, command_line: Settings, seedmap_has_run: bool = True
    ) -> dict[str, Given]:
        """Return a command's settings from all sources, as they were typed."""
        settings = self._from_config(command)
        if command in RULES:
            own = {**self._section(command), **command_line}
            if self._is_chain:
                settings = self._with_outputs(command, settings, own, seedmap_has_run)
            for key in self._not_inherited(command, Layers(settings, own)):
                settings.pop(key, None)
        settings = _overlaid(_overlaid(settings, self._section(command)), command_line)
        keys = accepted(COMMANDS[command])
        return {key: given for key, given in settings.items() if key in keys}

    # Typed options

    @cached_property
    def _columns_for_scores(self) -> set[str]:
        """The `name_key` of each column that --by or --check-confounds names anywhere."""
        keys = set()
        for layer in (self.config.top, *self.config.sections.values()):
            for option in layer.keys() & {"by", "check-confounds"}:
                raw = layer[option].raw
                for names in raw if isinstance(raw, list) else [raw]:
                    keys |= {name_key(name.strip()) for name in str(names).split(",")}
        return keys

    def _with_own_categorical(self, options: Analysis) -> Analysis:
        """Drop the columns of --categorical that are there only for another step's scores."""
        of_others = [
            n for n in unused_categorical(options) if name_key(n) in self._columns_for_scores
        ]
        own = tuple(name for name in options.categorical if name not in of_others)
        return replace(options, categorical=own)

    def typed(self, command: str, settings: Settings) -> Any:
        """Return a command's options from its settings, with the config's cluster."""
        kind = COMMANDS[command]
        path = self.config.path
        options: Any = build(kind, settings, f"{path}: '{command}'" if path else f"'{command}'")
        if issubclass(kind, Analysis):
            options = self._with_own_categorical(options)
        if issubclass(kind, Distributed) and "cluster" in self.config.sections:
            cluster = build(Cluster, self._section("cluster"), f"{path}: 'cluster'")
            if getattr(options, "shard", None) is None:  # a shard is a batch job already
                options = replace(options, cluster=cluster)
        return options

    def options(self, command: str, command_line: Settings, seedmap_has_run: bool = True) -> Any:
        """Return a command's options."""
        return self.typed(command, self.settings(command, command_line, seedmap_has_run))

    def step(self, name: str, command_line: Settings) -> Step:
        """Return one step with its settled options."""
        settings = self.settings(name, command_line)
        links = {k: link for k, link in settings.items() if k != "out" and isinstance(link, Link)}
        options = self.typed(name, settings)
        if any(link.step == "seedmap" for link in links.values()):
            return Step(name, options, links, self.options(name, command_line, False))
        return Step(name, options, links, options)

    def plan_run(self, options: RunConfig, command_line: Settings) -> Run:
        """Return all steps with their settled options."""
        problems = self.config.problems
        steps = {}
        for name in self.steps:
            with problems.caught():
                steps[name] = self.step(name, command_line)
        outputs = {name: path for name in self.steps if (path := self.output(name))}
        n_outcomes = self.shared.n_outcomes if self.shared else 1
        return Run(options, steps, outputs, self.config.path, problems, n_outcomes)

    def check_earlier_outputs(self, step: Step) -> None:
        """Refuse a single command if it needs the output of a step that has not been run."""
        for key, link in step.links.items():
            if not hemispheres.exists(Path(str(link.raw))):
                raise InputError(
                    f"{self.config.path}: '{step.name}' needs {link.raw}, which '{link.step}' "
                    f"makes. Run 'fsgl {link.step} --config' on this file first, or give --{key}."
                )
