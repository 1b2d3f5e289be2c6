"""From wildcards to the paths, specs and sizes of the paper's jobs."""


def lorenz96_cell(radius, inflation, stage):
    return f"{RESULTS}/lorenz96/radius={spell(radius)}/inflation={spell(inflation)}/{stage}.nc"


def lorenz96_spec(wildcards):
    return specs.lorenz96_run(CONFIG.lorenz96, float(wildcards.radius), float(wildcards.inflation))


def dyad_run(cause, members, *stages):
    return [f"{RESULTS}/dyad/causality/{cause}/members={members}/{stage}.nc" for stage in stages]


def dyad_spec(wildcards):
    members = int(wildcards.members)
    if wildcards.part == "convergence":
        return specs.dyad_size_run(CONFIG.dyad, members)
    return specs.dyad_run(CONFIG.dyad, wildcards.cause, members)


def dyad_steps(wildcards):
    return getattr(CONFIG.dyad, wildcards.part).steps


def dyad_updates(wildcards):
    return 2 * dyad_steps(wildcards) * int(wildcards.get("members", 10))


def history(sampler, last=CONFIG.lorenz84.iterations):
    return f"{RESULTS}/lorenz84/{sampler}/through_{last}.nc"


def previous_block(wildcards):
    """Blocks end at multiples of `block`, so more iterations leave the finished ones alone."""
    block = CONFIG.lorenz84.block
    boundary = (int(wildcards.last) - 1) // block * block
    return [history(wildcards.sampler, boundary)] if boundary > 0 else []


def block_updates(wildcards):
    members = CONFIG.lorenz84.members if wildcards.sampler == "enkbs" else 2
    return 3 * CONFIG.lorenz84.steps * members * CONFIG.lorenz84.block


def trial_updates(wildcards):
    spec = trial_specs.trial(CONFIG, wildcards.trial, int(wildcards.seed))
    if "truth" not in spec:
        return 1e5 * sum(spec["members"])
    steps = spec["truth"]["duration"] / spec["truth"]["dt"]
    width = {"lorenz96": 3 * L96.size, "dyad": LIVE_PASSES / 10, "discovery": 3}[spec["kind"]]
    work = (run["settings"]["members"] * run.get("updates", 1) for _, run in spec["runs"])
    return steps * width * sum(work)
