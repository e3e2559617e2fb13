"""Frozen dataclasses as pytrees."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from jaxtyping import PyTree

T = TypeVar("T")


def static(**kwargs: Any) -> Any:
    """A field that is part of the tree's structure: a new value recompiles."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Rebuilding skips `__post_init__`, because JAX rebuilds trees around gradients and placeholders."""
    cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]

    def flatten(node: T) -> tuple[list[object], tuple[object, ...]]:
        return [getattr(node, name) for name in leaves], tuple(getattr(node, name) for name in fixed)

    def unflatten(fixed_values: tuple[object, ...], leaf_values: Iterable[object]) -> T:
        node = object.__new__(cls)
        vars(node).update(zip(fixed + leaves, (*fixed_values, *leaf_values), strict=True))
        return node

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    cls.__getstate__ = _state_in_numpy  # type: ignore[method-assign, assignment]
    return cls


def _state_in_numpy(node: object) -> dict[str, object]:
    """A JAX array that is unpickled before float64 is on would come back in float32."""

    def kept(leaf: object) -> object:
        return (
            np.asarray(leaf)
            if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
            else leaf
        )

    return jax.tree.map(kept, dict(vars(node)))


def with_attributes(*names: str) -> Callable[[type[T]], type[T]]:
    """For a subclass of a named tuple: further leaves, which are no part of the tuple, so that it unpacks as
    before. They are given by keyword."""

    def decorate(cls: PyTree) -> type[T]:
        (base,) = cls.__bases__

        @functools.wraps(base.__new__)
        def new(own: type, *fields: object, **named: object) -> object:
            extras = {name: named.pop(name, 0) for name in names}
            made = base.__new__(own, *fields, **named)
            vars(made).update(extras)
            return made

        def replaced(self: PyTree, **changes: object) -> object:
            return cls(**self._asdict() | vars(self) | changes)

        cls.__new__, cls._replace, cls._make = new, replaced, classmethod(lambda own, fields: own(*fields))
        for field in base._fields:  # so that they are listed as its own
            setattr(cls, field, getattr(base, field))
        leaves = (*base._fields, *names)
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda node: ([(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in leaves], None),
            lambda _, values: cls(**dict(zip(leaves, values, strict=True))),
        )
        return cls

    return decorate
