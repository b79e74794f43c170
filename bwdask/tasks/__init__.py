"""What a worker does with a job: search a tile, recover an injection, check a template against LAL."""
