"""The README's analysis, from real files of each kind, as pandas and Polars read them."""

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import survform as sf
from tests.reference import assert_close

MELANOMA = sf.datasets.load("melanoma")
# As a trial's file has them: a censoring flag with zeros, a text column, single precision.
STUDY = MELANOMA[["days", "dc", "age", "sex"]].assign(
    cnsr=(MELANOMA.dc == 2).astype(int),
    years=(MELANOMA.days / 365.25).round(3).astype("float32"),
    ulcer=MELANOMA.ulc.map({1: "present", 2: "absent"}),
)
CODED = STUDY.assign(ulcer=2 - MELANOMA.ulc)
LABELS = {"ulcer": {0: "absent", 1: "present"}}
DECLARED = STUDY.astype({"ulcer": "category"})
DOUBLE = {"years": STUDY.years.astype(str).astype(float)}  # for formats with no single precision

WRITERS = {
    "xpt": lambda path: pyreadstat.write_xport(STUDY.assign(**DOUBLE), path, file_format_version=5),
    "dta": lambda path: CODED.to_stata(path, write_index=False, value_labels=LABELS),
    "sav": lambda path: pyreadstat.write_sav(
        CODED.assign(**DOUBLE), path, variable_value_labels=LABELS
    ),
    "xlsx": lambda path: STUDY.assign(**DOUBLE).to_excel(path, index=False),
    "parquet": DECLARED.to_parquet,
    "feather": DECLARED.to_feather,
}
# Polars has no reader of its own for the statistical packages' files.
READERS = {
    "xpt": (pd.read_sas, lambda path: pl.from_pandas(pd.read_sas(path)), lambda path: pyreadstat.read_xport(path)[0]),
    "dta": (pd.read_stata, lambda path: pl.from_pandas(pd.read_stata(path))),
    "sav": (pd.read_spss, lambda path: pl.from_pandas(pd.read_spss(path))),
    "xlsx": (pd.read_excel, lambda path: pl.read_excel(path, engine="openpyxl")),
    "parquet": (pd.read_parquet, pl.read_parquet, lambda path: pd.read_parquet(path, dtype_backend="pyarrow")),
    "feather": (pd.read_feather, pl.read_ipc, lambda path: pd.read_feather(path, dtype_backend="pyarrow")),
}  # fmt: skip


@pytest.mark.filterwarnings("ignore:The default value of .encoding. in read_sas")
@pytest.mark.parametrize("kind", WRITERS)
def test_the_readme_analysis_from_a_file(kind, tmp_path):
    path = str(tmp_path / f"melanoma.{kind}")
    WRITERS[kind](path)
    times = np.sort(DOUBLE["years"].unique())
    curves = sf.survfit("Surv(years, dc != 2) ~ ulcer", STUDY.assign(**DOUBLE)).summary_frame(times)
    for read in READERS[kind]:
        data = read(path)
        for event in ("dc != 2", "cnsr == 0"):
            fit = sf.coxph(f"Surv(days, {event}) ~ ulcer + I(age / 10) + strata(sex)", data).fit()
            assert fit.params.round(4).to_dict() == {
                "ulcer[T.present]": 1.1589,
                "I(age / 10)": 0.2389,
            }
            assert fit.bse.round(4).tolist() == [0.2579, 0.0790]
            assert (fit.nobs, fit.n_events, round(fit.llf, 3)) == (205, 71, -281.536)
            found = sf.survfit(f"Surv(years, {event}) ~ ulcer", data).summary_frame(times)
            assert found["ulcer"].tolist() == curves["ulcer"].tolist()
            assert_close(
                found[["at_risk", "survival", "se"]], curves[["at_risk", "survival", "se"]]
            )
