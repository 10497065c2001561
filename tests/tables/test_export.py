import csv
import html
import re
import sys

import pandas as pd
import pytest
from matplotlib import pyplot

import survform as sf
from survform.core.display import format_ratio
from survform.core.labels import labelled
from survform.tables.layout import pvalue
from tests.report.data import COLON, DEATH

AWKWARD = ["=1+1", "<b>x</b> & y", r"50% $a_b$ \input{x}", "a|b *c* [d](e)", "@κ ≥ 2"]
DATA = pd.DataFrame({"g": ["a", "b"] * 10, "v": pd.Categorical(AWKWARD * 4, AWKWARD)})
TEXTS = sf.table1("g ~ v", DATA, labels={"v": "bell\a"})
RATIOS = sf.table2(f"{DEATH} ~ rx", COLON, {"Crude": "1", "Adjusted": "age"}, scores=[1, 2, 3])


def saved(tmp_path, suffix, table=TEXTS):
    table.save(path := tmp_path / f"table.{suffix}")
    return path


def test_word_has_a_real_table_with_the_printed_cells(tmp_path):
    docx = pytest.importorskip("docx")
    for table in (TEXTS, RATIOS):
        document = docx.Document(saved(tmp_path, "docx", table))
        found = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
        assert found[:2] == [table.layout.spanners, table.layout.header]
        assert found[3:] == [row.cells for row in table.layout.rows[1:]]
        assert document.paragraphs[-1].text == " ".join(table.notes)


def test_excel_holds_no_formula(tmp_path):
    import openpyxl

    sheet = openpyxl.load_workbook(saved(tmp_path, "xlsx")).active
    assert [(cell.value, cell.data_type) for cell in sheet["A"][3:8]] == [(t, "s") for t in AWKWARD]


def test_text_stays_text_in_the_other_formats(tmp_path):
    page = saved(tmp_path, "html").read_text(encoding="utf-8")
    assert set(AWKWARD) <= set(map(html.unescape, re.findall(r"<td[^>]*>([^<]*)</td>", page)))
    latex = saved(tmp_path, "tex").read_text(encoding="utf-8")
    assert r"50\% \$a\_b\$ \textbackslash{}input\{x\} &" in latex
    assert r"@$\kappa$ $\geq$ 2" in latex
    markdown = saved(tmp_path, "md").read_text(encoding="utf-8")
    assert r"a\|b \*c\* \[d\](e) |" in markdown
    assert "<b>" not in markdown
    with saved(tmp_path, "csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    assert [row[0] for row in rows[2:7]] == ["'=1+1", *AWKWARD[1:4], "'@κ ≥ 2"]
    assert len({len(row) for row in rows}) == 1


def test_a_report_keeps_its_order_and_takes_figures_and_frames(tmp_path):
    docx = pytest.importorskip("docx")
    grid = pyplot.subplots(1, 2, figsize=(2, 1))[1]
    items = {
        "Table 1. <A>": RATIOS,
        "Figure 1": grid,
        "Figure 2": grid[0].figure,
        "Tests": RATIOS.trend,
    }
    for suffix in ("docx", "xlsx", "html", "tex", "md"):
        sf.save_report(tmp_path / f"my paper.{suffix}", items)
    document = docx.Document(tmp_path / "my paper.docx")
    assert [p.text for p in document.paragraphs if p.style.name == "Caption"] == list(items)
    assert (len(document.tables), len(document.inline_shapes)) == (2, 2)
    assert (tmp_path / "my paper.html").read_text().count("data:image/png") == 2
    for suffix in ("md", "tex"):
        pictures = re.findall(r"[\w-]+\.png", (tmp_path / f"my paper.{suffix}").read_text())
        assert [(tmp_path / name).exists() for name in pictures] == [True, True]


def test_a_failure_leaves_the_earlier_file(tmp_path, monkeypatch):
    path = saved(tmp_path, "csv")
    before = path.read_bytes()
    for items, message in [
        ({"F": pyplot.subplots(figsize=(1, 1))[1]}, "CSV file cannot"),
        ({"T": 1}, "not a Table"),
        ([TEXTS], "dict by caption"),
    ]:
        with pytest.raises(sf.SurvformError, match=message):
            sf.save_report(path, items)
    assert path.read_bytes() == before
    with pytest.raises(sf.SurvformError, match="must end in one of"):
        saved(tmp_path, "pdf")
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ImportError, match=r"\[report\].*pip install python-docx"):
        saved(tmp_path, "docx")


def test_numbers_keep_the_digits_that_matter():
    assert format_ratio(1.2712, 1.0904, 1.4821) == "1.27 (1.09-1.48)"
    assert format_ratio(1.0021, 1.0012, 1.0031) == "1.0021 (1.0012-1.0031)"
    assert format_ratio(0.004, 1e-6, 250.4) == "0.004 (1e-06 to 250)"
    found = [pvalue(p) for p in (0.0004, 0.004, 0.03, 0.0496, 0.052, 0.5, 0.999)]
    assert found == ["<0.001", "0.004", "0.03", "0.0496", "0.052", "0.50", ">0.99"]


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("C(sex, Treatment('age'))", "Sex"),
        ("C(sex):log(age)", "Sex:log(Age)"),
        ("I(age > 65)", "Age > 65"),
        ("cut(age, [0, 50, 99], right=False)", "Age"),
        ("C(`follow up`)", "Follow-up"),
        ("sex == 'age'", "Sex == 'age'"),
        ("age at entry", "age at entry"),
        ("log(dose)", "Log dose"),
    ],
)
def test_labels_replace_columns_and_nothing_else(term, words):
    labels = {
        "sex": "Sex",
        "age": "Age",
        "log": "x",
        "follow up": "Follow-up",
        "log(dose)": "Log dose",
    }
    assert labelled(term, labels) == words


def test_a_rounded_frame_keeps_its_decimals_and_claims_no_smaller_p(tmp_path):
    frame = pd.DataFrame({"time": 5.0, "gap": [0.1049, -0.001], "pvalue": [0.004, 0.0504]})
    sf.save_report(tmp_path / "t.csv", {"Rounded": frame.round(2), "Whole": frame})
    lines = (tmp_path / "t.csv").read_text().splitlines()
    assert {"5,0.10,<0.01", "5,0.00,0.05", "5,0.1049,0.004"} <= set(lines)
