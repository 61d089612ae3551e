"""Sizes past which work is refused before anything is allocated."""

MAX_BASIS = 4096  # basis functions of one kernel
MAX_UNKNOWNS = 16_384  # input channels of a group × basis functions
MAX_STENCIL = 2**24  # grid points in the box around the horizon
MAX_TABLE = 2**28  # basis functions × stencil points in one orthant
MAX_RADII = 16_384  # input channels of a group × distinct radii, in the statistics


def refuse_above(limit: int, count: float, what: str, nbytes: float, remedy: str) -> None:
    """Raise a ValueError that gives the memory estimate and the way out, if `count > limit`."""
    if count > limit:
        raise ValueError(
            f"{count:,.0f} {what} exceed the limit of {limit:,} "
            f"and would need about {nbytes / 1e9:,.1f} GB. {remedy}"
        )
