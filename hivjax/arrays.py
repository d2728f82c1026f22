"""Type aliases that give an array's dtype and shape. They are documentation, and are not checked.

A shape names its axes, as in jaxtyping. `*members` is zero or more trailing axes for the members of
a block, and `...` is any shape.
"""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, Int

FloatScalar: TypeAlias = Float[Array, ""]
FloatScalarLike: TypeAlias = Float[Array, ""] | Float[np.ndarray, ""] | float
IntScalar: TypeAlias = Int[Array, ""]
BoolScalar: TypeAlias = Bool[Array, ""]

Times: TypeAlias = Float[Array, " time"]
# A state as `dynamics.pack` lays it out: one row for each stage and cell of each compartment.
PackedState: TypeAlias = Float[Array, "state *members"]
PerMember: TypeAlias = Float[Array, "*members"]

# For records that are built with NumPy on the host, and then hold JAX arrays inside a program.
if TYPE_CHECKING:
    AnyArray: TypeAlias = Any
else:
    AnyArray = np.ndarray | Array
