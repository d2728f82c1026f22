"""Publishers' indicator codes, which take precedence over labels that may be mistranslated."""

import re

from hivjax.surveillance.indicators import BY_NAME
from hivjax.text import fold

LABELS = {
    code: f"{indicator.label}, {people}"
    for indicator in BY_NAME.values()
    for code, people in indicator.codes.items()
}
WORLD_BANK = tuple(code for code in LABELS if "." in code)
WHO = tuple(code for code in LABELS if code.startswith(("HIV_", "MDG_", "SDG")))

# The World Bank has no series of adults. These are the parts that they are worked out from.
CHILDREN, CHILDREN_SHARE = "SP.POP.0014.TO", "SP.POP.0014.TO.ZS"
SEX_TOTALS = {sex: f"SP.POP.TOTL.{sex}.IN" for sex in ("FE", "MA")}
BANDS = {sex: [f"SP.POP.{age}{age + 4}.{sex}" for age in range(15, 50, 5)] for sex in SEX_TOTALS}
BAND_SHARES = {sex: [f"{band}.5Y" for band in bands] for sex, bands in BANDS.items()}
POPULATION_PARTS = frozenset(
    [CHILDREN, CHILDREN_SHARE, *SEX_TOTALS.values()]
    + [code for sex in SEX_TOTALS for code in (*BANDS[sex], *BAND_SHARES[sex])]
)

_WORLD_BANK_CODE = re.compile(
    r"(?<![A-Z0-9.])(?:S[EHILMNP]|N[EVY]|E[GNR])\.[A-Z][A-Z0-9]{2}(?:\.[A-Z0-9]+)+"
)
# PEPFAR's suffixes make other indicators, such as TX_CURR_KP.
_OTHER_CODE = re.compile(
    rf"(?<![A-Z0-9])(?:{'|'.join(c for c in LABELS if c not in WORLD_BANK)})(?![A-Z0-9])"
    r"(?!(?<=CURR)_[A-Z])"
)


def world_bank_code(text: str) -> str | None:
    """Return the part of the text that has the form of a World Bank code, if any."""
    match = _WORLD_BANK_CODE.search(text.upper())
    return match[0] if match else None


def known_code(text: str) -> str | None:
    """Return the code in the text, if it is one that hivjax can use."""
    if match := _OTHER_CODE.search(fold(text).upper()):
        return match[0]
    code = world_bank_code(text)
    return code if code in WORLD_BANK or code in POPULATION_PARTS else None
