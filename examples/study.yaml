# This study fits two models to each of three monthly series from the tropical Pacific, and
# scores their forecasts from 2000 on. Run it from the folder above this one:
#   enkbs study examples/study.yaml --cores 2
studies:
  enso:
    model: [examples/relaxation.yaml, examples/inertia.yaml]
    observations: examples/enso_monthly.csv
    columns: {x: [T_E, T_C, h_W]}
    steps: [fit, verify, smooth]
    from: 2000-01-01
    lead: [1, 3]
    forecast: 12 months
