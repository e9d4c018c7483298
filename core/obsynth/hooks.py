"""The hooks. Each collects a list from every plugin; names select, so order never matters."""

import pluggy

from obsynth.protocols import Backend, Format, Method, View

hookspec = pluggy.HookspecMarker("obsynth")
hookimpl = pluggy.HookimplMarker("obsynth")
"""Marks a function as one of obsynth's hooks."""


@hookspec
def obsynth_methods() -> list[Method]:
    """Return observer designs. No option may be named like an argument of the core."""
    raise NotImplementedError


@hookspec
def obsynth_backends() -> list[Backend]:
    """Return solvers, also those that cannot run here. Import a solver only when it is used."""
    raise NotImplementedError


@hookspec
def obsynth_formats() -> list[Format]:
    """Return readers, writers and converters. No two may claim one suffix."""
    raise NotImplementedError


@hookspec
def obsynth_views() -> list[View]:
    """Return plots and displays."""
    raise NotImplementedError
