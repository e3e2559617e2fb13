"""Array types, and helpers for code that runs on NumPy arrays on the host and on JAX arrays under a trace.

Shapes in annotations use `rows` for observations, `n` for grid points or estimates, `d` for coordinates,
`m` for features and `k` for scores.
"""

import functools
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jaxtyping import Float, Int, Shaped
from numpy.typing import ArrayLike

from kshape._base.compiling import Condition, program
from kshape._base.threads import in_threads, summed_in_threads

if TYPE_CHECKING:
    from scipy.sparse import csc_array

Array = jax.Array | np.ndarray
Scalar = float | Array
Numbers = ArrayLike | jax.Array  # what users may pass for an array
Key = jax.Array
MultiIndex = tuple[int, ...]
Order = int | Sequence[int]

P = ParamSpec("P")
T = TypeVar("T")

_CACHED_ROWS, _FEW_VALUES = 8192, 2**18
_MANY_COLUMNS, _SMALL_TABLE = 16, 2**20  # for which a product with dummies beats a count of each column


def is_concrete(*values: object) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_batched(value: jax.Array) -> bool:
    """Whether a `vmap` maps over `value`, and no `jit` lies between them. Only then is the rule called."""
    if is_concrete(value):
        return False
    probe, calls = jax.custom_batching.custom_vmap(lambda own: own), []

    @probe.def_vmap
    def rule(size: int, batched: list[bool], own: jax.Array) -> tuple[jax.Array, bool]:
        calls.append(size)
        return own, batched[0]

    probe(jax.lax.stop_gradient(value))
    return bool(calls)


def on_host(*values: object) -> bool:
    trees = [value for value in values if type(value) is not np.ndarray]  # most calls then flatten nothing
    leaves = jax.tree.leaves(trees) if trees else ()
    return not any(isinstance(leaf, jax.Array) for leaf in leaves if type(leaf) is not np.ndarray)


def array_module(*values: object) -> ModuleType:
    """NumPy for host arrays, so that small algebra on them compiles nothing; otherwise jax.numpy."""
    return np if on_host(*values) else jnp


def jit_unless_on_host(function: Callable[P, T], small: Condition = False) -> Callable[P, T]:
    """Compile a function that is written with `array_module`, unless its arguments are NumPy's.

    Its arguments of type bool are static. See `program` for `small`.
    """
    flags = [name for name, kind in function.__annotations__.items() if kind is bool and name != "return"]
    compiled = program(*flags, small=small)(function)

    @functools.wraps(function)
    def chosen(*args: P.args, **kwargs: P.kwargs) -> T:
        return (function if on_host(args, kwargs) else compiled)(*args, **kwargs)

    return chosen


def normal_cdf(z: Scalar) -> Array:
    if not on_host(z):
        return jax.scipy.special.ndtr(z)
    return np.vectorize(math.erfc, otypes=[float])(-z / np.sqrt(2)) / 2  # SciPy's is slow to import


def to_host(tree: T) -> T:
    """Turn every leaf into a NumPy array.

    For many small leaves this is several times as fast as `jax.device_get`.
    """
    return jax.tree.map(np.asarray, tree)


def to_host_if_cheap(array: Array) -> Array:
    """There it can be checked and padded with no compilation for its size. A large one stays on its GPU."""
    if not isinstance(array, jax.Array) or not is_concrete(array) or len(devices := array.devices()) > 1:
        return array
    return (
        jax.device_get(array) if array.size <= _FEW_VALUES or next(iter(devices)).platform == "cpu" else array
    )


def owned(value: Scalar) -> Array:
    """One that the caller cannot change afterwards. A JAX array is that already."""
    return value if isinstance(value, jax.Array) else np.array(value)


def without_gradient(tree: T) -> T:
    return tree if on_host(tree) else jax.lax.stop_gradient(tree)


def concatenated(trees: Sequence[T]) -> T:
    """Trees of one structure, joined along the first axis of each leaf."""
    join = array_module(trees).concatenate
    return jax.tree.map(lambda *leaves: join(leaves), *trees)


def stacked_map(function: Callable[..., T], *trees: object) -> T:
    """`function` at each entry of the trees' first axes: a loop on the host, and `vmap` otherwise."""
    if not on_host(trees):
        return jax.vmap(function)(*trees)
    leaves, structure = jax.tree.flatten(trees)
    entries = [jax.tree.unflatten(structure, entry) for entry in zip(*leaves, strict=True)]
    values = max(leaf.size for leaf in leaves)
    results = in_threads(lambda entry: function(*entry), entries, values)
    return jax.tree.map(lambda *parts: _stacked(parts, values), *results)


def _stacked(parts: Sequence[np.ndarray], values: int) -> np.ndarray:
    whole = np.empty((len(parts), *np.shape(parts[0])), np.result_type(*parts))
    in_threads(lambda number: np.copyto(whole[number, ...], parts[number]), range(len(parts)), values)
    return whole


def grouping(weight: Float[Array, " rows"], group: Int[Array, " rows"], groups: int) -> "csc_array":
    """(groups, rows). Its product with columns gives their weighted sums in each group."""
    from scipy.sparse import csc_array

    return csc_array((weight, group, np.arange(len(group) + 1)), (groups, len(group)))


def coded_labels(labels: np.ndarray) -> tuple[np.ndarray, Int[np.ndarray, " rows"]]:
    """The distinct labels in order, and each row's place among them. Small integers need no sort."""
    if labels.dtype.kind != "i" or not len(labels) or labels.min() < 0 or labels.max() > 4 * len(labels):
        return np.unique(labels, return_inverse=True)
    present = np.bincount(labels) > 0
    return np.flatnonzero(present).astype(labels.dtype), (np.cumsum(present) - 1)[labels]


def row_parts(rows: int, *arrays: Array) -> list[slice]:
    """Parts that fit a CPU's cache, if the arrays are on the host; otherwise one."""
    step = _CACHED_ROWS if on_host(arrays) else rows
    return [slice(start, start + step) for start in range(0, rows, step)]


def summed_over_parts(function: Callable[[slice], Array], rows: int, *arrays: Array) -> Array:
    return summed_in_threads(function, row_parts(rows, *arrays), rows)


def joined_over_parts(function: Callable[[slice], Array], rows: int, *arrays: Array) -> Array:
    """Apply `function` to each of the `row_parts`, and join the results along their last axis."""
    return array_module(arrays).concatenate(in_threads(function, row_parts(rows, *arrays), rows), -1)


def weighted_gram(
    columns: Float[Array, "rows n"], weight: Float[Array, "... rows"]
) -> Float[Array, "... n n"]:
    """On the host it is made in parts, so that no weighted copy is made."""
    return summed_over_parts(
        lambda rows: columns[rows].T * weight[..., None, rows] @ columns[rows], len(columns), columns, weight
    )


def totals(
    values: Float[Array, "... rows"], group: Int[Array, " rows"], groups: int
) -> Float[Array, "... groups"]:
    """The sum over each group's rows."""
    lead, rows = values.shape[:-1], values.shape[-1]
    if not on_host(values, group):
        return jnp.zeros((*lead, groups)).at[..., group].add(values)
    if not lead:
        return np.bincount(group, values, groups)
    if math.prod(lead) >= _MANY_COLUMNS and rows * groups <= _SMALL_TABLE:
        return values @ (group[:, None] == np.arange(groups)).astype(float)
    each = in_threads(
        lambda own: np.bincount(group, own, groups), values.reshape(math.prod(lead), rows), values.size
    )
    return np.reshape(each, (*lead, groups))


def applied(matrix: Float[Array, "... n k"], vector: Float[Array, "... k"]) -> Float[Array, "... n"]:
    """Matrices times vectors. One matrix for all vectors takes a single product."""
    return vector @ matrix.T if matrix.ndim == 2 else (matrix @ vector[..., None])[..., 0]


def in_one_sweep(terms: Sequence[Float[Array, "n k"]]) -> Sequence[Float[Array, " n"]]:
    """The sums along each one's rows. XLA then stores none of the terms."""
    zeros = [np.zeros((), own.dtype) for own in terms]
    return jax.lax.reduce(list(terms), zeros, lambda sums, new: list(map(jnp.add, sums, new)), (1,))


def exact_product(left: Array, right: Array) -> Array:
    """Multiply two matrices in their own precision. A GPU would round those in float32 further."""
    return left @ right if on_host(left, right) else jnp.matmul(left, right, precision="highest")


def quotient(top: Scalar, bottom: Scalar) -> Array:
    """Divide, and give zero with a gradient of zero where `bottom` is zero."""
    if type(bottom) is np.ndarray and bottom.all():  # most have no zero, and this saves two passes
        return top / bottom
    xp = array_module(top, bottom)
    return top * xp.where(bottom == 0, 0.0, 1 / xp.where(bottom == 0, 1.0, bottom))


def least(values: Float[Array, "... n"]) -> Float[Array, "..."]:
    """The minimum along the last axis. JAX's own has a gradient of 0/0 where XLA computes its argument twice,
    and rounds it in two ways."""
    return array_module(values).take_along_axis(values, values.argmin(-1)[..., None], -1)[..., 0]


def root_or_zero(value: Array) -> Array:
    """The square root, with a gradient of zero at zero. Negative rounding error gives zero too."""
    xp = array_module(value)
    return xp.where(value <= 0, 0.0, xp.sqrt(xp.where(value <= 0, 1.0, value)))


def padded(array: Shaped[np.ndarray, "n ..."], multiple: int, *, edge: bool = False) -> np.ndarray:
    """Zeros or the last row added, up to a multiple, so that similar sizes share compiled code."""
    extra = -len(array) % multiple
    filler = (
        np.repeat(array[-1:], extra, axis=0) if edge else np.zeros((extra, *array.shape[1:]), array.dtype)
    )
    return np.concatenate([array, filler])


def shared_size(size: int, steps: int = 1) -> int:
    """The next of a few sizes to each doubling, so that samples of similar size share compiled code.

    Small samples have `steps` of them. Large ones have more, since there the padding costs time.
    """
    steps = max(steps, 1 if size <= 2**11 else 4 if size <= 2**16 else 16)
    step = max((1 << (size - 1).bit_length()) // (2 * steps), 64 // steps, 1)
    return size + -size % step


def nan_unless(valid: bool | Array, value: Scalar) -> jax.Array:
    """`value`, or NaN. A product, so that gradients turn NaN too."""
    return array_module(valid, value).where(valid, 1.0, jnp.nan) * value
