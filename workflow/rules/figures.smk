"""The paper's figures. Each has its inputs, and a layout in enkbs/paper/figures.py."""


include: "figures_helpers.smk"


_drawn = L96.figure
_ring = {"truth": rules.lorenz96_truth.output}
_cell = [lorenz96_cell(_drawn.radius, _drawn.inflation, stage) for stage in STAGES[:2]]
_pair = {"truth": f"{RESULTS}/dyad/causality/truth.nc"}

FIGURES = {
    "fig01_lorenz96_truth": (_ring, drawing("lorenz96_field", last=_drawn.last)),
    "fig02_lorenz96_estimates": (
        _ring | {"run": _cell},
        drawing(
            "lorenz96_estimates",
            last=_drawn.last,
            title=f"m = {L96.members}, r₀ = {_drawn.radius:g}, δ² = {_drawn.inflation:g}",
        ),
    ),
    "fig03_dyad_v_to_u": (
        _pair | {"run": dyad_run("v", MANY, "influence")},
        influence_drawing(f"v → u, m = {MANY}"),
    ),
    "fig04_dyad_convergence": (
        {"table": rules.dyad_tables.output.rmse},
        drawing("dyad_convergence"),
    ),
    "fig05_dyad_v_to_u_few_members": (
        _pair | {"run": dyad_run("v", FEW, "influence")},
        influence_drawing(f"v → u, m = {FEW}"),
    ),
    "fig06_dyad_u_to_v_errors": (
        _pair | {"run": dyad_run("u", MANY, "filter", "smoother")},
        drawing("dyad_errors", title=f"u → v, m = {MANY}"),
    ),
    "fig07_dyad_u_to_v": (
        _pair | {"run": dyad_run("u", MANY, "influence")},
        influence_drawing(f"u → v, m = {MANY}"),
    ),
}
for _number, _sampler in (8, "enkbs"), (10, "exact"):
    FIGURES[f"fig{_number:02}_lorenz84_{_sampler}_learning"] = (
        {"truth": rules.lorenz84_truth.output, "run": history(_sampler)},
        drawing(
            "lorenz84_learning",
            true_system=specs.lorenz84_system(L84),
            shown=L84.figure.iterations,
            b=L84.parameters.b,
        ),
    )
    FIGURES[f"fig{_number + 1:02}_lorenz84_{_sampler}_statistics"] = (
        {"run": f"{RESULTS}/lorenz84/{_sampler}/comparison.nc"},
        drawing("lorenz84_comparison"),
    )


for _name, (_inputs, _spec) in FIGURES.items():

    rule:
        name:
            _name
        input:
            **_inputs,
        output:
            picture(_name),
            f"{RESULTS}/figures/{_name}.pdf",
        log:
            f"{LOGS}/figures/{_name}.log",
        params:
            job=job("figure", _spec),
        threads: 1
        resources:
            **needs(L96_VALUES if "lorenz96" in _name else 3 * L84.steps),
        group:
            "figures"
        conda:
            ENVIRONMENT
        script:
            "../../scripts/figure.py"
