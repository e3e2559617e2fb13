"""Parts of a report that are made when first read, so that a caller who wants the p-value does not pay for
them."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property

from kshape.studies._report.picture import Table
from kshape.studies._shared.scope import study_scope


class LazyTables(Mapping[str, Table]):
    def __init__(self, make: Callable[[], dict[str, Table]]) -> None:
        self._make = make

    @cached_property
    def _made(self) -> dict[str, Table]:
        made = study_scope(self._make)()
        self._make = made.copy  # lets go of what the tables were made from
        return made

    def __getitem__(self, name: str) -> Table:
        return self._made[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._made)

    def __len__(self) -> int:
        return len(self._made)

    def __reduce__(self) -> tuple[type, tuple[dict[str, Table]]]:
        return dict, (self._made,)


class LazyNumber:
    """A field of a dataclass that may be given as a function."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __set__(self, instance: object, value: float | Callable[[], float]) -> None:
        vars(instance)[self._name] = value

    def __get__(self, instance: object, owner: type | None = None) -> float:
        if instance is None:
            raise AttributeError(self._name)
        if callable(value := vars(instance)[self._name]):
            vars(instance)[self._name] = study_scope(value)()
        return vars(instance)[self._name]
