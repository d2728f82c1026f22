"""Reproductions of each paper's figures and claims, with one module for each paper."""

from importlib import import_module
from typing import TYPE_CHECKING

from hivjax.errors import unknown

if TYPE_CHECKING:
    from hivjax.papers.claims import Reproduction

PAPERS = ("sinha_klahn", "sharma_plambeck", "ale", "morey_leon", "maruthi_tripathi")


def checked_name(paper: str) -> str:
    """Return the paper's name in lower case, or raise `InputError` if it is unknown."""
    if str(paper).lower() not in PAPERS:
        raise unknown("paper", paper, PAPERS)
    return paper.lower()


def reproduce(paper: str) -> "Reproduction":
    """Recompute a paper's claims and the data of its figures. A paper has its model's name.

    Example:
        >>> import hivjax
        >>> claims = hivjax.reproduce("sharma_plambeck").claims
        >>> sorted(set(claims.verdict))
        ['does not hold', 'holds', 'holds under a reading', 'not checkable']
    """
    return import_module(f"hivjax.papers.{checked_name(paper)}").reproduce()
