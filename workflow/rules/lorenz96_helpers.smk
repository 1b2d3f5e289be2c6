"""The paths, specs and sizes of the jobs in lorenz96.smk."""

L96 = CONFIG.lorenz96
L96_VALUES = L96.steps * L96.size
L96_CELLS = [(radius, inflation) for inflation in L96.inflations for radius in L96.radii]


def lorenz96_cell(radius, inflation, stage):
    return f"{RESULTS}/lorenz96/radius={spell(radius)}/inflation={spell(inflation)}/{stage}.nc"


def lorenz96_spec(wildcards):
    return specs.lorenz96_run(L96, float(wildcards.radius), float(wildcards.inflation))
