"""`fsgl plot`: a figure of a stored result."""

from dataclasses import replace

from fsgl_cli.api import plotting
from fsgl_cli.notices import collected
from fsgl_cli.options.plot import Plot
from fsgl_cli.pipeline.recording import StepResult
from fsgl_cli.study.study import Study

_ASSUMED_SPACE = (
    "Note, not for the caption: the maps were taken to be in MNI space. If they are not, give "
    "--background."
)


def run(options: Plot, study: Study) -> StepResult:
    """Write the figure, and give its caption as the summary."""
    plotting.file_type(options.out)
    with collected() as notices:
        drawn = plotting.draw(options)
        result = plotting.save(drawn, options, study, notices)
    if drawn.is_background_assumed:
        return replace(result, summary=[*result.summary, _ASSUMED_SPACE])
    return result
