"""What the tables of several models share: their rows, and the footnotes that tell them apart."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from survform.core.errors import SurvformError, warn
from survform.core.labels import LabelMap
from survform.core.partitions import is_dask
from survform.effects import counts, ratios
from survform.formula.call import Call, mask
from survform.formula.sample.omitted import Omitted
from survform.formula.sample.sample import Sample
from survform.imputation.results import pool
from survform.inference.model import LikelihoodModel


def frames_of(data: Any) -> list[Any]:
    """The completed frames of imputed data, or the one frame."""
    if isinstance(data, list | tuple) and not data:
        raise SurvformError(
            "The data are an empty list. Give a DataFrame, or the result of impute()."
        )
    return list(data) if isinstance(data, list | tuple) else [data]


def combined(fits: Sequence[Any]) -> Any:
    """The one fit, or those to imputed data by Rubin's rules."""
    return fits[0] if len(fits) == 1 else pool(fits)


def rows_differ(models: Sequence[LikelihoodModel]) -> bool:
    """Whether the models were not all fitted to the same rows, as far as can be told."""
    if len({model.nobs for model in models}) > 1:
        return True
    samples = [s for s in map(counts.rows_of, models) if isinstance(s, Sample)]
    others = [s for s in samples[1:] if not _alike(s, samples[0])]
    return not all(sample.labels().isin(samples[0].labels()).all() for sample in others)


def _alike(a: Sample, b: Sample) -> bool:
    return a.index.equals(b.index) and np.array_equal(a.rows, b.rows)


def on_same_rows(calls: Sequence[Call], models: Sequence[LikelihoodModel]) -> list[Call]:
    """The calls on the rows that all the models use."""
    if is_dask(calls[0].data):
        designs = [model.design for model in models]
        names = {n for d in designs for e in d.expressions for n in e.uses.required & {*d.columns}}
        return [replace(call, data=call.data.dropna(subset=sorted(names))) for call in calls]
    samples = [
        call.read(model.design.response.label, counts.inputs(model))
        for call, model in zip(calls, models, strict=True)
    ]
    if not all(sample.index.equals(samples[0].index) for sample in samples):
        raise SurvformError("same_rows=True needs fits that were made from the same DataFrame.")
    common = np.logical_and.reduce([mask(sample) for sample in samples])
    return [call.within(common) for call in calls]


def model_notes(
    fits: Mapping[str, Any],
    shown: Sequence[str],
    labels: LabelMap,
    restricted: Omitted | None,
    unadjusted: str = "",
) -> list[str]:
    """For each model what it adjusts for and what it drops; then what all have in common."""
    models = {name: ratios.members(fit)[0].model for name, fit in fits.items()}
    differ = rows_differ(list(models.values()))
    lost = {name: ratios.dropped(model.omitted, labels) for name, model in models.items()}
    notes = []
    for name, fit in fits.items():
        rest = ratios.adjustment(fit, shown, labels, unadjusted)
        own = rest if unadjusted or not rest else f"also {rest}", lost[name] * differ
        notes.append(
            ratios.sentence(*own)
            if len(fits) == 1
            else any(own) * f"{name}: {'; '.join(filter(None, own))}."
        )
    if differ:
        sizes = "; ".join(f"{name}: {model.nobs:,}" for name, model in models.items())
        notes.append(f"The models are fitted to different rows ({sizes}).")
        warn(
            f"{notes[-1]} Their ratios may differ for that reason, and not by adjustment. "
            "same_rows=True fits all to the rows that they share."
        )
    elif restricted is not None:
        text = "all models are fitted to the rows that are complete for all"
        notes.append(ratios.sentence(text, ratios.dropped(restricted, labels)))
    else:
        notes.append(ratios.sentence(next(iter(lost.values()))))
    methods = {name: ratios.method_notes(fit) for name, fit in fits.items()}
    for note in dict.fromkeys(note for own in methods.values() for note in own):
        names = [name for name, own in methods.items() if note in own]
        notes.append(note if len(names) == len(fits) else f"{', '.join(names)}: {note}")
    return list(filter(None, notes))


def all_dropped(before: Sequence[LikelihoodModel], after: LikelihoodModel) -> Omitted:
    """The rows that any of some models lacks, given one of them on the rows that all have."""
    reasons: dict[str, int] = {}
    for model in before:
        reasons |= {k: max(n, reasons.get(k, 0)) for k, n in model.omitted.reasons.items()}
    return Omitted(max(m.nobs + m.omitted.rows for m in before) - after.nobs, reasons)
