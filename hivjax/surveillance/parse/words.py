"""The vocabulary of headings and titles, and a tokeniser that consumes it phrase by phrase."""

import re
from typing import TypeVar

from hivjax.text import fold

Key = TypeVar("Key")


def words(pattern: str) -> re.Pattern[str]:
    """Compile a pattern that matches only whole words."""
    return re.compile(rf"(?<![^\W_])(?:{pattern})(?![^\W_])")


# "38 million" and "30%" in a title are figures, not the table's units.
_IDIOMS = [
    (re.compile(pattern), f" {meaning} ")
    for pattern, meaning in (
        (r"(?<![\d.])2\.5 ?%|\bci[_ ]l\b", "lower"),
        (r"97\.5 ?%|\bci[_ ]u\b", "upper"),
        (r"(?<![\d.-])(?!9[05]%)(?<!per )\d[\d.]*(?:%| (?:million|thousand)\b)", "figure"),
        (r"treatment cascade|epidemic and response", ""),  # chapters of the AIDSinfo site
        (r"(?:\bx|[×*]) ?1[ ,.]?000[ ,.]?000\b", "millions"),
        (r"(?:\bx|[×*]) ?1[ ,.]?000\b", "thousands"),
        (r">(?= ?\d)", "over"),
        (r"aids(?=deaths)", "aids"),
        (r"(?<=\d)to(?=\d)", "to"),
    )
]
RATE_UNITS = {
    -5: words(r"(?:per|pour|por) ?(?:100 ?000|100k)"),
    -4: words(r"(?:per|pour|por) ?10 ?000"),
    -6: words(r"(?:per|pour|por) ?(?:million|1 ?000 ?000)"),
    -3: words(r"(?:per|pour|por) ?(?:1 ?000|thousand|mille|mil)|‰"),
    -2: words(
        r"(?:per|pour|por) ?(?:100|cent|ciento)|%|percent(?:age)?|pct|pourcentage|porcent\w+"
    ),
    0: words(r"fraction|proportion|per person(?: year)?|0 ?- ?1"),
}
MULTIPLES = {
    5: words(r"lakhs?|hundreds? (?:of )?thousands?|100 ?000s"),
    4: words(r"tens? (?:of )?thousands?|10 ?000s"),
    3: words(r"thousands?|1? ?000s|000|milliers|miles|milhares|tausend"),
    6: words(r"millions?|millones|milhoes"),
    2: words(r"hundreds"),
}
# Words that change nothing. "peple" is in a heading of UNAIDS's.
_FILLER_WORDS = """
    a accessing achieved actual age aged ages all among an and annual annually anos ans
    antiretroviral are at au aux avec best both bound bounds by causes central chez com con copy csv
    current currently da data de del des do download du due el en end est estimate estimated
    estimates estimation et export final for from general group have hiv illness illnesses in
    indicator individuals infection infections is la las le les level lies limit los mean measured
    median mid modeled modelled national numeric obs observed of old on overall par patients people
    peple per person personas personnes persons pessoas point por py pys que receiving relacionadas
    related reported result results s series sheet survey table the therapy to total trend trends
    unaids unit val valeur valor value values vih was weighted who with year yearly years yr yrs
"""
FILLERS = frozenset(_FILLER_WORDS.split())


class Text:
    """Normalised text from which phrases are removed as they are parsed. `left` is the rest."""

    def __init__(self, text: str) -> None:
        text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=HIV)(?=[A-Z][a-z])", " ", text)
        text = fold(text.replace(" & ", " and ").replace(">=", "≥"))
        for pattern, meaning in _IDIOMS:
            text = pattern.sub(meaning, text)
        text = re.sub(r"/ ?(?=10)", " per ", re.sub(r"<(?= ?\d)", " under ", text))
        text = re.sub(r"(?<!\d)-|-(?! ?\d)|[^\w%‰+≥|-]|_", " ", re.sub(r" ?- ?", "-", text))
        text = re.sub(r"(?<=[^\W\d])(?=\d)", " ", re.sub("([%‰])", r" \1 ", text))
        self.left = " ".join(text.split())

    def take(self, pattern: re.Pattern[str]) -> list[re.Match[str]]:
        """Remove all matches of the pattern, and return them."""
        matches = list(pattern.finditer(self.left))
        self.left = pattern.sub("|", self.left) if matches else self.left
        return matches

    def which(self, patterns: dict[Key, re.Pattern[str]]) -> list[Key]:
        """Remove the matches of each pattern, and return the keys of those that matched."""
        return [key for key, pattern in patterns.items() if self.take(pattern)]
