"""The paper's figures. Each is (inputs, the layout in enkbs/paper/figures.py and its arguments)."""

_drawn = L96.figure
_ring = {"truth": rules.lorenz96_truth.output}
_cell = [lorenz96_cell(_drawn.radius, _drawn.inflation, stage) for stage in STAGES[:2]]
_pair = {"truth": f"{RESULTS}/dyad/causality/truth.nc"}
_threshold = DYAD.parameters.d_u / DYAD.parameters.c if DYAD.parameters.c else None
_influence = {"layout": "dyad_influence", "threshold": _threshold}
_learning = {
    "layout": "lorenz84_learning",
    "shown": L84.figure.iterations,
    "b": L84.parameters.b,
    "true_model": specs.lorenz84_model(L84),
}

FIGURES = {
    "fig01_lorenz96_truth": (_ring, {"layout": "lorenz96_field", "last": _drawn.last}),
    "fig02_lorenz96_estimates": (
        _ring | {"run": _cell},
        {
            "layout": "lorenz96_estimates",
            "last": _drawn.last,
            "title": f"m = {L96.members}, r₀ = {_drawn.radius:g}, δ² = {_drawn.inflation:g}",
        },
    ),
    "fig03_dyad_v_to_u": (
        _pair | {"run": dyad_run("v", MANY, "influence")},
        _influence | {"title": f"v → u, m = {MANY}"},
    ),
    "fig04_dyad_convergence": (
        {"table": rules.dyad_tables.output.rmse},
        {"layout": "dyad_convergence"},
    ),
    "fig05_dyad_v_to_u_few_members": (
        _pair | {"run": dyad_run("v", FEW, "influence")},
        _influence | {"title": f"v → u, m = {FEW}"},
    ),
    "fig06_dyad_u_to_v_errors": (
        _pair | {"run": dyad_run("u", MANY, "filter", "smoother")},
        {"layout": "dyad_errors", "title": f"u → v, m = {MANY}"},
    ),
    "fig07_dyad_u_to_v": (
        _pair | {"run": dyad_run("u", MANY, "influence")},
        _influence | {"title": f"u → v, m = {MANY}"},
    ),
}
for _number, _sampler in (8, "enkbs"), (10, "exact"):
    FIGURES[f"fig{_number:02}_lorenz84_{_sampler}_learning"] = (
        {"truth": rules.lorenz84_truth.output, "run": history(_sampler)},
        _learning,
    )
    FIGURES[f"fig{_number + 1:02}_lorenz84_{_sampler}_statistics"] = (
        {"run": f"{RESULTS}/lorenz84/{_sampler}/comparison.nc"},
        {"layout": "lorenz84_comparison"},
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
