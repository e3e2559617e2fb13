"""What every study does with its arguments. It offers the modules `columns`, `inputs` and `scope`."""
