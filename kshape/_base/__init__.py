"""What every layer stands on. It knows no statistics.

It offers its modules, and imports none of them here, so that `kshape --help` need not load NumPy or JAX:

- `arrays`: array types, and helpers that serve NumPy and JAX alike;
- `checks`: validation of concrete input;
- `compiling`, `loops`: `jit` with shorter compilation, and loops that work inside `shard_map`;
- `constants`: the tuned constants of the default test, side by side;
- `errors`, `limits`: warnings, status codes, and the sizes past which a request is refused;
- `mesh`, `pytree`: devices, and frozen dataclasses as pytrees.
"""
