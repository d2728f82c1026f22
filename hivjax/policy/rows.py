"""The names of the running totals, inputs and reported values of an `InterventionModel`."""

INFECTIONS, DEATHS, YEARS_LOST = "tally:infections", "tally:deaths", "tally:years_lost"
DALYS = "tally:dalys"
FLOWS = {"new_infections": INFECTIONS, "aids_deaths": DEATHS}
CURVES = (*FLOWS, "plhiv")
PEOPLE = "people"  # the factor from the model's counts to people, where a fit scales them
# Inputs that say what a run takes from its reference.
FREE = "switch:free"  # nothing: it is the baseline
PINNED = "switch:pinned"  # the rates as they are, whatever its own levers would make of them
WATCHING = "switch:watching"  # also what a loss of services is measured against


def amount_of(key: str) -> str:
    return f"lever:{key}"


def served_by(name: str) -> str:
    return f"tally:served:{name}"


def correction_of(curve: str) -> str:
    """The factor from the model's own count to that of a fit's forecast."""
    return f"correction:{curve}"


def level_of(key: str) -> str:
    return f"level:{key}"


def pool_of(key: str) -> str:
    return f"pool:{key}"
