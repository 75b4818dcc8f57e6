"""The scenarios that simulate will run."""

from fsgl_cli.errors import InputError
from fsgl_cli.options.commands import SCENARIOS, Simulate


def scenarios_of(options: Simulate) -> list[str]:
    asked = {name.strip().upper() for names in options.scenario for name in names.split(",")}
    if unknown := sorted(asked - set(SCENARIOS)):
        raise InputError(
            f"--scenario: found '{unknown[0]}', expected one of {', '.join(SCENARIOS)}."
        )
    return [name for name in SCENARIOS if name in asked or not asked]
