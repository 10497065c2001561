"""The words that have a meaning of their own in a formula, and what each is."""

SPECIALS = {
    # A role gives the rows a part in the model, and has no columns in the design.
    "strata": {"role", "joint"},
    "cluster": {"role", "joint", "once"},
    "offset": {"role"},
    "frailty": {"role", "once"},
    # A timed term changes during follow-up. It either cuts the rows, or is continuous.
    "after": {"timed", "clock", "cuts", "switch"},
    "since": {"timed", "clock", "continuous", "switch"},
    "tcut": {"timed", "clock", "cuts"},
    "tt": {"timed", "continuous"},
    # A penalized term has columns like any other, and only some models apply its penalty.
    "pspline": {"penalized"},
    "ridge": {"penalized"},
}


def _that_are(trait: str) -> tuple[str, ...]:
    return tuple(name for name, traits in SPECIALS.items() if trait in traits)


ROLES = _that_are("role")
JOINT = _that_are("joint")  # of several columns, whose combinations are the groups
ONCE = _that_are("once")  # at most one in a formula
TIMED = _that_are("timed")
CLOCKS = _that_are("clock")  # read from a clock that each row has
SWITCHES = _that_are("switch")  # of a moment, which is missing if it never comes
CUTTING = _that_are("cuts")
CONTINUOUS = _that_are("continuous")
PENALIZED = _that_are("penalized")

RESPONSES = ("Surv", "Grouped")
