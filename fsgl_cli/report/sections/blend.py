"""The section of a report for --blend."""

from fsgl_cli.arrays import Array
from fsgl_cli.model.tuning.blend import member_table
from fsgl_cli.model.tuning.trained import Blend
from fsgl_cli.report.page import Page
from fsgl_cli.report.sections.maps import titled
from fsgl_cli.spaces.base import Painter
from fsgl_cli.spaces.features import Features

_HEADINGS = {
    "method": "Member", "alpha": "alpha", "gamma": "gamma", "lambda": "lambda", "share": "Share",
    "cv_error": "CV error", "n_nonzero": "Selected", "duality_gap": "Gap",
}  # fmt: skip


def blend_section(
    page: Page, painter: Painter, features: Features, blend: Blend, coef: Array
) -> None:
    page.section("The blend and the sparse fit")
    page.table(member_table(blend), _HEADINGS, "The members of the blend (members.tsv).")
    both = zip(
        titled("Blend", features, coef),
        titled("Best single fit", features, blend.sparse.coef),
        strict=True,
    )
    for number, (dense, sparse) in enumerate(both, 1):
        page.figure(
            f"blend_{number}",
            painter.picture([dense, sparse], "signed", sparse if sparse.values.any() else dense),
            "The blend, which predicts, is dense. Below it is the best single fit (sparse_coef), "
            "which is the model that fit chooses without --blend.",
        )
