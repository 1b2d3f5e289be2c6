"""The specs of the jobs in figures.smk."""


def drawing(layout, true_system=None, **arguments):
    return specs.Drawing(layout=layout, arguments=arguments, true_system=true_system)


def influence_drawing(title):
    threshold = DYAD.parameters.d_u / DYAD.parameters.c if DYAD.parameters.c else None
    return drawing("dyad_influence", threshold=threshold, title=title)
