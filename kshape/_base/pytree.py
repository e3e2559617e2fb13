"""Frozen dataclasses as pytrees."""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax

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
    return cls
