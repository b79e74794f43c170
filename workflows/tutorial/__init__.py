"""The scripts of docs/tutorial.md. `strain` simulates its data, `page` runs its commands, and `pictures` draws."""
