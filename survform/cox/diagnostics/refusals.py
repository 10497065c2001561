"""Cox's checks, refused by name for the relatives whose likelihood they do not fit."""

from typing import Any, ClassVar, NoReturn

from survform.core.errors import SurvformError


class WithoutCoxChecks:
    """`_kind` names the model in the messages."""

    _kind: ClassVar[str]

    def _refuse(self, name: str, advice: str) -> NoReturn:
        raise SurvformError(f"{name}() is not available for {self._kind}. {advice}")

    def check_ph(self, *args: Any, **options: Any) -> Any:
        """Not available for this model. Test an interaction with time instead."""
        self._refuse("check_ph", "Add a term such as x:after(365), and test that.")

    def assess(self, *args: Any, **options: Any) -> NoReturn:
        """Not available for this model. Test a spline, or an interaction with time, instead."""
        self._refuse("assess", "Add a term such as ns(x, 3) or x:after(365), and test that.")

    def calibration(self, *args: Any, **options: Any) -> NoReturn:
        """Not available for this model, but only for the plain Cox model."""
        self._refuse("calibration", "It is for a plain coxph() fit.")
