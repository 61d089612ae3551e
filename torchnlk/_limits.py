"""Sizes past which work is refused before anything is allocated."""

MAX_BASIS = 4096  # basis functions of one kernel
MAX_UNKNOWNS = 16_384  # input channels of a group × basis functions
MAX_DIRECTIONS = 2**32  # groups × the square of that: a layer's eigenvectors
MAX_STENCIL = 2**24  # grid points in the box around the horizon
MAX_SPHERE = 2**18  # interpolated weights in one orthant, in 2-D and 3-D
MAX_TABLE = 2**28  # basis functions × stencil points in one orthant
MAX_RADII = 8192  # input channels of a group × distinct radii, in the statistics
MAX_PAIRS = 2**28  # pairs of a cloud within the horizon, in a fit, which takes a block at a time
MAX_HELD_PAIRS = 2**26  # the same in a layer, which holds them all
MAX_CLOUD_ENTRIES = 2**28  # of the sparse matrices that a layer holds for one cloud
MAX_SPECIES = 32
MAX_FITTED_SPECIES = 16  # in a closed form, whose time grows as their sixth power
MAX_HARMONIC = 8  # past this order, the monomials of a harmonic cancel too much for float32
MAX_BRANCHES = 4096  # points of a cell × channels, for its dispersion
MAX_ARRAY = 2**29  # values of one array of a file that are loaded at once
MAX_STREAMED = 2**36  # values of one array of a file that is read in batches
MAX_TEXT = 2**29  # bytes of a text table


def refuse_above(limit: int, count: float, what: str, nbytes: float, remedy: str) -> None:
    """Raise a ValueError that gives the memory estimate and the way out, if `count > limit`."""
    if count > limit:
        raise ValueError(
            f"{count:,.0f} {what} exceed the limit of {limit:,} "
            f"and would need about {nbytes / 1e9:,.1f} GB. {remedy}"
        )
