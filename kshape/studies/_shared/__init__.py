"""What every study does with its arguments. It offers the modules `inputs` and `scope`."""
