"""Finding a case's terms. Every module of this package with a `terms_of` is asked for its own."""

import importlib
import pkgutil
from pathlib import Path

from ..space.form_context import FormContext
from .term import Term


def all_terms(context: FormContext) -> list[Term]:
    names = sorted(module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)]))
    modules = [importlib.import_module(f"{__package__}.{name}") for name in names]
    makers = [module.terms_of for module in modules if hasattr(module, "terms_of")]
    return [term for make in makers for term in make(context)]
