"""What each bundled data set holds, where it comes from, and on what terms."""

from typing import NamedTuple


class Entry(NamedTuple):
    title: str
    columns: dict[str, str]
    source: str
    licence: str
    dates: tuple[str, ...] = ()


PRINTED = "figures from a printed table, reproduced with credit"
BREAST_CANCER = {
    "age": "age in years",
    "meno": "1 after the menopause, else 0",
    "size": "size of the tumour in mm",
    "grade": "grade of the tumour",
    "nodes": "number of positive lymph nodes",
    "pgr": "progesterone receptors, fmol/l",
    "er": "oestrogen receptors, fmol/l",
    "hormon": "1 if given hormonal treatment, else 0",
}

CATALOGUE = {
    "melanoma": Entry(
        "205 patients operated on for malignant melanoma in Odense, 1962-77.",
        {
            "id": "patient number",
            "dc": "1 died of melanoma, 2 alive at the end of 1977, 3 died of another cause",
            "days": "days from the operation to death or the end of follow-up",
            "ulc": "ulceration: 1 present, 2 absent",
            "thick": "tumour thickness in 1/100 mm",
            "sex": "1 female, 2 male",
            "age": "age at the operation, in years",
            "year": "year of the operation",
        },
        "Collected by K. T. Drzewiecki; recoded from Melanoma in the R package MASS.",
        "GPL-2 or GPL-3",
    ),
    "diet": Entry(
        "Energy intake and coronary heart disease in 337 men.",
        {
            "id": "subject number",
            "dob": "date of birth",
            "doe": "date of entry",
            "dox": "date of exit",
            "chd": "1 if follow-up ended with coronary heart disease, else 0",
            "energy": "energy intake, in 100 kcal a day",
            "exposure": "1 if energy is below 27.5, else 0",
        },
        "Morris, Marr and Clayton (1977); from diet in the R package Epi.",
        "GPL-2",
        dates=("dob", "doe", "dox"),
    ),
    "stanford": Entry(
        "103 patients on the waiting list of the Stanford heart transplant programme.",
        {
            "age": "age at entry, in years",
            "cens": "1 died, 0 censored",
            "days": "days from entry to death or censoring",
            "trans": "1 for the 69 who received a heart, else 0",
            "wait": "days from entry to the transplant; -1 for none: make that missing for after()",
            "mismatch": "1 if the donor's HLA type did not match, 0 if it did, -1 with no donor",
            "hla_missing": "1 for the four recipients without tissue typing, else 0",
        },
        "Crowley and Hu (1977); rebuilt from jasa in the R package survival.",
        "LGPL (>= 2)",
    ),
    "rhabdomyosarcoma": Entry(
        "Time to relapse in 43 children in a trial of chemotherapy for rhabdomyosarcoma.",
        {
            "arm": "IA control; IB chemotherapy; IIA chemotherapy, microscopic residual disease",
            "months": "months from the start of treatment to relapse or the last observation",
            "relapse": "1 relapsed, 0 free of disease",
        },
        "Breslow (1979), Table 1. Three censoring times are illegible in our scan and were "
        "read as 28, 31 and 38, which reproduces his Table 5.",
        PRINTED,
    ),
    "kidney_cancer": Entry(
        "The life table of 126 patients with localized cancer of the kidney.",
        {
            "start": "start of the interval, in years from diagnosis",
            "end": "end of the interval",
            "at_risk": "alive and under observation at the start",
            "died": "died in the interval",
            "withdrawn": "withdrawn or lost in the interval",
        },
        "Cutler and Ederer (1958), as printed by Koch, Tolley and Johnson (1971).",
        PRINTED,
    ),
    "smoking_relapse": Entry(
        "Relapse among 1,676 men who stopped smoking in the MRFIT trial.",
        {
            "start": "start of the interval, in months from stopping",
            "end": "end of the interval",
            "at_risk": "still not smoking at the start",
            "relapsed": "started again in the interval",
            "withdrawn": "withdrawn in the interval",
        },
        "Elketroussi and Fan, as printed by Lee and Go (1997), Table 4.",
        PRINTED,
    ),
    "nickel": Entry(
        "679 workers at a nickel refinery in South Wales, followed from 1934 to 1981.",
        {
            "id": "subject number; four men have 0, so use the row as the identifier",
            "icd": "ICD code of the cause of death, 0 if alive; 160 nasal, 162 and 163 lung cancer",
            "exposure": "index of exposure to nickel",
            "dob": "date of birth, as a decimal year",
            "age1st": "age at first exposure",
            "agein": "age at the start of follow-up",
            "ageout": "age at the end of follow-up",
        },
        "Breslow and Day (1987), Statistical Methods in Cancer Research II; from nickel in the "
        "R package Epi.",
        "GPL-2",
    ),
    "nickel_rates": Entry(
        "Death rates of men in England and Wales, the reference for the nickel refiners.",
        {
            "year": "first year of a five-year calendar period",
            "age": "lower limit of a five-year age band",
            "lung": "deaths from lung cancer per million person-years",
            "nasal": "deaths from nasal cancer per million person-years",
            "other": "deaths from all causes (despite the name) per million person-years",
        },
        "Breslow and Day (1987), Statistical Methods in Cancer Research II; from ewrates in the "
        "R package Epi.",
        "GPL-2",
    ),
    "rotterdam": Entry(
        "2,982 patients with primary breast cancer in the Rotterdam tumour bank.",
        {
            "pid": "patient number",
            "year": "year of surgery",
            **BREAST_CANCER,
            "size": "size of the tumour in mm: <=20, 20-50 or >50",
            "chemo": "1 if given chemotherapy, else 0",
            "rtime": "days to relapse, or to the end of follow-up for relapse",
            "recur": "1 relapsed, 0 did not",
            "dtime": "days to death, or to the end of follow-up for death",
            "death": "1 died, 0 alive",
        },
        "Royston and Altman (2013); rotterdam in the R package survival.",
        "LGPL (>= 2)",
    ),
    "gbsg": Entry(
        "686 patients with node-positive breast cancer in a German trial of 1984-89.",
        {
            "pid": "patient number",
            **BREAST_CANCER,
            "rfstime": "days to relapse, death or the end of follow-up",
            "status": "1 relapsed or died, 0 alive without relapse",
        },
        "The German Breast Cancer Study Group, as used by Royston and Altman (2013); gbsg in the "
        "R package survival.",
        "LGPL (>= 2)",
    ),
}
