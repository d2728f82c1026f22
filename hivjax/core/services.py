"""What scenarios and budgets need to know about a model, besides its levers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hivjax.core.model import Derived

# Disability weights of the Global Burden of Disease Study 2021, on a scale where death is 1.
SYMPTOMATIC_HIV, UNTREATED_AIDS, ON_ART = 0.274, 0.582, 0.078
# The study's own weight is lower than that on ART, which would count early treatment as a harm.
EARLY_HIV = ON_ART

# In a key of `p`, this marks a value for one cell, such as "exposure@women 15-24". Levers may add
# such keys, and a model's flows read them where they are present, so a fit pays nothing for them.
LOCAL = "@"
# In a stratified model, it marks a value for every cell, with the strata as last axes.
IN_CELLS = f"{LOCAL}cells"
# Factors by cell, from levers aimed at strata: on the risk of catching HIV, and of passing it on.
EXPOSURE, INFECTIOUSNESS = f"exposure{LOCAL}strata", f"infectiousness{LOCAL}strata"


def present_of(lever: str) -> str:
    """The key in `p` of a service's present level. The value is negative if nobody gave one."""
    return f"present:{lever}"


@dataclass(frozen=True, eq=False)
class Services:
    """How services reach a model's people.

    Attributes:
        rates: Gives the rates for each person that `feedback` has solved for, under the keys that
            the flows read. A scenario keeps the baseline's, unless its levers change them.
        steered_by: The parameters that act only through `feedback`. A scenario that changes one
            asks for the model's own feedback, and gets it.
        groups: The cells in each group that a lever can be aimed at. Cells are the model's finest
            strata, under any names; every cell is in some group.
        disability: A weight for each compartment that has one, or one for each of its stages.
        follow: Gives any further values for `p` that depend on the `rates`, once those are settled.
    """

    rates: "Derived | None" = None
    steered_by: tuple[str, ...] = ()
    groups: Mapping[str, frozenset[str]] = field(default_factory=dict)
    disability: Mapping[str, float | tuple[float, ...]] = field(default_factory=dict)
    follow: "Derived | None" = None

    @property
    def cells(self) -> frozenset[str]:
        return frozenset().union(*self.groups.values())
