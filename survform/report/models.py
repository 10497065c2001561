"""What the tables of several models share: their rows, and the footnotes that tell them apart."""

import operator
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, cast

import numpy as np

from survform.core.errors import SurvformError, warn
from survform.core.labels import LabelMap
from survform.core.parallel.partitions import is_dask
from survform.effects import counts, ratios
from survform.formula.call import Call, mask
from survform.formula.dask.scan import with_arguments
from survform.formula.sample.omitted import Omitted
from survform.formula.sample.partitioned import PartitionedSample
from survform.formula.sample.sample import Sample
from survform.imputation.results import pool
from survform.inference.model import LikelihoodModel

OTHER_DATA = "same_rows=True needs fits that were made from the same DataFrame."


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
    remote: list[Any] = [
        model.rows for model in models if isinstance(model.rows, PartitionedSample)
    ]
    if len(remote) > 1 and any(rows.omitted.rows for rows in remote):
        return len({rows.fingerprint for rows in remote}) > 1
    samples = [s for s in map(counts.rows_of, models) if isinstance(s, Sample)]
    return not all(_alike(sample, samples[0]) for sample in samples[1:])


def _alike(a: Sample, b: Sample) -> bool:
    if a.index.equals(b.index):  # in which labels may be repeated
        return np.array_equal(mask(a), mask(b))
    return bool(a.labels().isin(b.labels()).all())


def _in_use(call: Call, model: LikelihoodModel) -> Any:
    """A Dask Series that marks the model's rows."""
    data = with_arguments(call.data, {k: v for k, v in call.options.items() if is_dask(v)})[0]
    return data.map_partitions(cast(PartitionedSample, model.rows).marker(), meta=(None, bool))


def on_same_rows(calls: Sequence[Call], models: Sequence[LikelihoodModel]) -> list[Call]:
    """The calls on the rows that all the models use."""
    if any(is_dask(call.data) for call in calls):
        if len({getattr(call.data, "_name", None) for call in calls}) > 1:
            raise SurvformError(OTHER_DATA)
        marked = reduce(operator.and_, map(_in_use, calls, models))
        return [call.within(marked) for call in calls]
    samples = [
        call.read(model.design.response.label, counts.inputs(model))
        for call, model in zip(calls, models, strict=True)
    ]
    if not all(sample.index.equals(samples[0].index) for sample in samples):
        raise SurvformError(OTHER_DATA)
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
