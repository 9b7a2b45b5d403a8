"""The tuned solver: classic Runge-Kutta with its stages written out."""

from typing import Any, ClassVar

import diffrax
import jax

# The outer stages are evaluated this share of a step inside it. A rate that switches exactly on a saved
# time, as `where(t < 30, ...)` does, is then seen from the right side by both neighbouring steps.
_INSIDE = 1e-9


class RK4(diffrax.AbstractSolver):
    """Fourth order, for fixed steps."""

    term_structure: ClassVar[Any] = diffrax.ODETerm
    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> tuple[Any, None, dict[str, Any], None, Any]:
        h = t1 - t0
        half, sixth = h * 0.5, h * (1 / 6)

        def slope(share: float, length: Any, direction: Any) -> Any:
            return terms.vf(t0 + share * h, jax.tree.map(lambda y, k: y + length * k, y0, direction), args)

        k1 = terms.vf(t0 + _INSIDE * h, y0, args)
        k2 = slope(0.5, half, k1)
        k3 = slope(0.5, half, k2)
        k4 = slope(1 - _INSIDE, h, k3)
        y1 = jax.tree.map(lambda y, a, b, c, d: y + sixth * (a + d + 2 * (b + c)), y0, k1, k2, k3, k4)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
