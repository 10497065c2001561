import numpy as np
import pandas as pd
from scipy import stats

import survform as sf
from tests.reference import assert_close
from tests.report.data import COLON, DEATH

RATIO = ["ratio", "lower", "upper", "pvalue"]
GAPS = COLON[["years", "status", "sex", "age", "nodes", "differ", "obstruct"]].assign(
    differ=COLON["differ"].mask(COLON["id"] % 4 == 0).astype("Int64").astype("category"),
    age=COLON["age"].mask(COLON["id"] % 5 == 0),
)
FRAMES = sf.impute(f"{DEATH} ~ sex + age + nodes + differ", GAPS, m=3, seed=1)


def pooled(terms, frames=FRAMES, **options):
    return sf.pool([sf.coxph(f"{DEATH} ~ {terms}", frame, **options).fit() for frame in frames])


def test_table2_and_ratio_table_pool_the_ratios_and_average_the_counts():
    table = sf.table2(f"{DEATH} ~ differ", FRAMES, {"Adjusted": "rcs(age, 3) + nodes"})
    fit = pooled("differ + rcs(age, 3) + nodes")
    assert_close(table.frame[RATIO][1:], fit.ratios()[:2])
    assert_close(
        table.frame["n"], np.mean([f["differ"].value_counts(sort=False) for f in FRAMES], axis=0)
    )
    scored = pooled(
        "s + rcs(age, 3) + nodes", [f.assign(s=f["differ"].astype(int)) for f in FRAMES]
    )
    assert_close(table.trend[RATIO], scored.ratios().loc["s"], rtol=1e-5)
    assert_close(sf.ratio_table(fit).frame[["n", *RATIO]][:3], table.frame[["n", *RATIO]])
    assert "3 imputations" in " ".join(table.notes)


def test_subgroups_may_be_imputed_themselves():
    frame = pooled("sex + rcs(age, 3)").subgroups("sex", ["differ", "obstruct"]).frame
    assert_close(frame[RATIO][2:3], pooled("sex + rcs(age, 3)", subset="differ == 3").ratios()[:1])
    tests = pooled("sex * differ + rcs(age, 3)").test_terms()
    assert_close(frame["interaction_pvalue"][0], tests.loc["sex:differ", "pvalue"], rtol=1e-5)
    assert_close(frame["n"][:3].sum(), len(GAPS))


def test_table1_averages_and_its_test_allows_for_the_imputation():
    frame = sf.table1("sex ~ age + differ", FRAMES, tests=True).frame
    each = pd.concat([sf.table1("sex ~ age + differ", f).frame for f in FRAMES])
    numbers = ["n", "percent", "mean", "sd", "median"]
    assert_close(frame[numbers], each[numbers].groupby(level=0).mean())
    groups = [f.groupby("sex")["age"] for f in FRAMES]
    gaps = np.array([g.mean().diff()[1] for g in groups])
    within, added = (
        np.mean([(g.var(ddof=0) / g.size()).sum() for g in groups]),
        gaps.var(ddof=1) * 4 / 3,
    )
    t = stats.t(2 * (1 + within / added) ** 2)
    assert_close(frame["pvalue"][0], 2 * t.sf(abs(gaps.mean()) / np.sqrt(within + added)))
