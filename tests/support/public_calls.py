"""Which public functions a test calls."""

import inspect
import types

import hpcparticles as hp

# The others take no `comm` and no `backend`, so another setting cannot change them.
PUBLIC_CALLS = [
    name
    for name in hp.__all__
    if (inspect.isfunction(getattr(hp, name)) or name in ("NFFT", "Repulsion"))
    and "comm" in inspect.signature(getattr(hp, name)).parameters
]


def _names_in(code):
    nested = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*map(_names_in, nested))


def names_used(function, seen=()):
    """By a test, and by the helpers that it calls."""
    names = _names_in(function.__code__)
    helpers = [function.__globals__.get(name) for name in names]
    own = [each for each in helpers if inspect.isfunction(each) and "tests" in each.__code__.co_filename]
    return names.union(*(names_used(each, (*seen, function)) for each in own if each not in (*seen, function)))
