"""The system: a component that can be compiled."""

from __future__ import annotations

from typing import TYPE_CHECKING

from phsim.core.component import Component
from phsim.core.names import checked_unit

if TYPE_CHECKING:
    from phsim.compiler.model import Model


class System(Component):
    """A set of connected components. Systems nest; names in the outermost have no prefix.

    Parameters
    ----------
    time_unit
        A label for plots and files, such as ``"h"``.
    """

    def __init__(self, name: str, *, time_unit: str | None = None) -> None:
        super().__init__(name)
        self.time_unit = checked_unit(time_unit, f"time in '{name}'")

    def compile(self, *, native: bool = False) -> Model:
        """Return the compiled model, leaving the system as it is.

        Parameters
        ----------
        native
            Simulate through generated C, which pays off over many runs. Without a C compiler
            this warns and changes nothing.
        """
        from phsim.compiler.pipeline import compile_system

        return compile_system(self, native=native)
