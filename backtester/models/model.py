"""A model values a contract in a pricing context. This is the register of them all."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from backtester.errors import ProgrammeError
from backtester.instruments.contract import Contract
from backtester.models.valuation import Estimate, PricingContext
from backtester.register import Register

Condition = Callable[[PricingContext], bool]
_Function = TypeVar("_Function", bound=Callable[[Any, PricingContext], Estimate])


@dataclass(frozen=True)
class Model:
    """`value(contract, context)` keeps no state. The model applies to `contracts`, `when` it says.

    One that `marks` gives a `Valuation`, and marks the contract in runs, stresses and margin.
    One that reads quotes or calibrates would not follow a shocked smile, so it has no greeks.
    `caution` says why a value is doubtful, where that is too slow to ask at every close.
    """

    name: str
    value: Callable[[Any, PricingContext], Estimate]
    contracts: tuple[type[Contract], ...]
    when: Condition | None = None
    marks: bool = False
    has_greeks: bool = True
    caution: Callable[[Any, PricingContext], str] | None = None

    def applies(self, context: PricingContext) -> bool:
        return isinstance(context.contract, self.contracts) and (
            self.when is None or self.when(context)
        )


_ALTERNATIVES: Register[Model] = Register()
_MARKING: dict[type, list[Model]] = {}
_CHOICES: dict[str, Model] = {}


def register_model(
    name: str,
    *contracts: type[Contract],
    when: Condition | None = None,
    marks: bool = False,
    has_greeks: bool = True,
    caution: Callable[[Any, PricingContext], str] | None = None,
) -> Callable[[_Function], _Function]:
    """A decorator that makes a function a `Model`, of these contracts or else of all."""

    def register(value: _Function) -> _Function:
        model = Model(name, value, contracts or (Contract,), when, marks, has_greeks, caution)
        if not marks:
            _ALTERNATIVES[f"{name} of {model.contracts}"] = model
            return value
        for kind in model.contracts:
            if is_built_in(kind) and not is_built_in(value):
                raise ProgrammeError(
                    f"the model {name!r} would change the mark of every {kind.__name__}. Mark a "
                    "contract of your own, or leave out `marks`"
                )
            _MARKING.setdefault(kind, []).append(model)
        return value

    return register


def register_choice(model: Model) -> None:
    """A model that marks its contracts in a programme that names it under `[hedge]`."""
    _CHOICES[model.name] = model


def is_built_in(code: object) -> bool:
    return code.__module__.startswith("backtester.")


def marking_model(context: PricingContext) -> Model:
    """The programme's choice; else the first that applies, for the contract's class or its
    nearest base. A plugin's contract keeps its own mark."""
    chosen = _CHOICES.get(context.model_settings.model)
    if chosen and chosen.applies(context) and is_built_in(type(context.contract)):
        return chosen
    candidates = (m for kind in type(context.contract).__mro__ for m in _MARKING.get(kind, ()))
    return next(model for model in candidates if model.applies(context))


def models_for(context: PricingContext) -> dict[str, Model]:
    """By name: the marking model, and then the others that apply, as they were registered."""
    marking = marking_model(context)
    models = {marking.name: marking}
    for model in _ALTERNATIVES.values():
        if model.applies(context):
            models.setdefault(model.name, model)
    return models
