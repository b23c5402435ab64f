"""The compiled slot dynamics. Internal: use `simulate` or an environment."""

__all__: list[str] = []
