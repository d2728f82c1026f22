"""The settings of the sampler."""

from dataclasses import dataclass

from hivjax.core.checks import check_whole_number, finite_number
from hivjax.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """Settings of the sampler, isokinetic Hamiltonian Monte Carlo.

    Attributes:
        chains: They run side by side in the processor's vector lanes, so 16 cost far less than
            four times as much as 4.
        warmup: Transitions that each chain spends on tuning.
        draws: Draws that each chain keeps.
        target_accept: The mean acceptance that the step size is tuned to.
        retries: How often a run that has not converged goes on, for longer or with smaller steps.
    """

    chains: int = 16
    warmup: int = 50
    draws: int = 125
    target_accept: float = 0.9
    retries: int = 3

    def __post_init__(self) -> None:
        limits = {"chains": (2, 4096), "warmup": (1, 10**5), "draws": (4, 10**5), "retries": (0, 5)}
        for name, (least, most) in limits.items():
            check_whole_number(name, getattr(self, name), least, most)
        if not 0 < finite_number(self.target_accept, "target_accept") < 1:
            raise InputError(f"target_accept must be between 0 and 1, not {self.target_accept}.")
