"""The strings that stand for a method with its defaults."""

from pmstack.errors import InputError
from pmstack.methods.interface import Method
from pmstack.methods.pseudo_bma import PseudoBMA
from pmstack.methods.pseudo_bma_plus import PseudoBMAPlus
from pmstack.methods.stacking import Stacking

METHODS: dict[str, Method] = {
    "stacking": Stacking(),
    "pseudo-bma": PseudoBMA(),
    "pseudo-bma-lognormal": PseudoBMA(lognormal=True),
    "pseudo-bma+": PseudoBMAPlus(),
}


def resolve(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str):
        name = method.lower().replace("bb-pseudo-bma", "pseudo-bma+")
        if name in METHODS:
            return METHODS[name]
    raise InputError(
        f"method={method!r} is not known. Use one of {list(METHODS)}, or an instance of a "
        "subclass of pmstack.methods.Method."
    )


def name_of(method: Method) -> str:
    """The method's string if it has its defaults, else its `repr`."""
    return next((name for name, known in METHODS.items() if known == method), repr(method))
