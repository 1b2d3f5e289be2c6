"""The paths, specs and sizes of the jobs in lorenz84.smk."""

L84 = CONFIG.lorenz84


def history(sampler, last=L84.iterations):
    return f"{RESULTS}/lorenz84/{sampler}/through_{last}.nc"


def previous_block(wildcards):
    """Blocks end at multiples of `block`, so more iterations leave the finished ones alone."""
    block = L84.block
    boundary = (int(wildcards.last) - 1) // block * block
    return [history(wildcards.sampler, boundary)] if boundary > 0 else []


def block_updates(wildcards):
    members = L84.members if wildcards.sampler == "enkbs" else 2
    return 3 * L84.steps * members * L84.block
