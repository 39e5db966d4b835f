"""How large a model may be. Sizes are checked before anything of that size is allocated."""

from nnoa.errors import ModelError

LIMITS = {"variables": 10_000_000, "rows": 10_000_000, "elements": 50_000_000, "coefficients": 50_000_000}


def check_size(kind: str, count: int, what: str) -> None:
    if count > LIMITS[kind]:
        raise ModelError(
            f"{what} would have {count:,} {kind}; the limit is {LIMITS[kind]:,}. Look for a broadcast that "
            "was not meant, use a sparse matrix, or give a sum that many rows repeat a variable of its own."
        )
