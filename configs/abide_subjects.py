"""Write the table of the paper's 219 subjects for abide.yaml, from the files in this folder."""

from pathlib import Path

import numpy as np
import pandas as pd

train, test = (
    [int(name.lstrip("s")) for name in Path(f"fileids_{part}.txt").read_text().split()]
    for part in ("training", "test")
)
table = pd.read_csv("Phenotypic_V1_0b_preprocessed1.csv", index_col="SUB_ID").loc[train + test]
site = table.SITE_ID.str.replace("YALE", "Yale").str.replace("LEUVEN", "Leuven")
table = table.assign(
    FILE_ID=site + "_00" + table.index.astype(str),  # the public table has no_filename for 28
    split=["train"] * len(train) + ["test"] * len(test),
    fold=Path("folds.csv").read_text().strip().split(",") + [None] * len(test),
)

# One training subject has no head motion. The authors predict it from the other columns.
training = table.loc[train]
others = training[["AGE_AT_SCAN", "FIQ", "SRS_RAW_TOTAL", "SITE_ID", "EYE_STATUS_AT_SCAN"]]
terms, is_known = pd.get_dummies(others).astype(float), training.func_mean_fd.notna()
slopes = np.linalg.lstsq(terms[is_known], training.func_mean_fd[is_known], rcond=None)[0]
table.fillna({"func_mean_fd": terms @ slopes}).to_csv("abide_subjects.csv")
