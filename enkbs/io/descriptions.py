"""What each variable of a result is, as its attributes in a NetCDF file."""

import xarray as xr

_BY_UNITS = {"degrees_north": "latitude", "degrees_east": "longitude"}
_BY_STAGE = {
    "mean": "mean",
    "std": "standard deviation",
    "members": "members",
    "fitted": "mean of what each column measures",
    "fitted_std": "standard deviation of what each column measures",
    "rmse": "root mean square error against the truth",
    "crps": "mean continuous ranked probability score",
    "rank_histogram": "counts of the rank of the truth",
    "diverged_at": "time of divergence",
}
LONG_NAMES = {
    **{
        f"{stage}_{key}": f"{stage}: {text}"
        for stage in ("filter", "smoother")
        for key, text in _BY_STAGE.items()
    },
    "model_time": "time in the model's unit",
    "variable": "variable of the model",
    "observed": "observed column",
    "state": "state of the model",
    "observations": "recorded values",
    "replicates": "recorded values, with all those that share a time",
    "censored": "-1 where the value is at most the recorded number, 1 where it is at least that",
    "first_reading": "index of the first reading of each time",
    "reading_count": "number of readings at each time",
    "trials": "number of trials behind a binomial count",
    "period": "length of time that a total covers",
    "truth": "true values, not used by the estimates",
    "innovation": "innovation, in standard deviations",
    "site_innovation": "innovation of each value, in standard deviations",
    "position": "where each value was taken",
    "present": "whether the link passes its test",
    "p_value": "p-value of the link, adjusted for all the pairs",
    "sign": "1 if more of the cause gives more of the effect, -1 if less, 0 if neither",
    "lag": "time after which the cause begins to act",
    "same_step": "whether the pair has an undirected link within one step",
    "mean_aci": "mean assimilative causal inference, in nats",
    "mean_cir": "mean forward causal influence range",
    "lost_track": "whether the innovations are biased beyond chance",
    "measured_variable": "variable that the column measures directly",
    "observed_units": "units of the observed column",
    "observed_standard_name": "standard name of the observed column",
    "variable_units": "units of the column that measures the variable directly",
    "variable_standard_name": "standard name of the column that measures the variable directly",
    "wrap": "period of an angle, or 0",
    "last_measured": "model time of the last recorded value",
    "aci": "assimilative causal inference, in nats",
    "aci_signal": "part of the ACI that is due to the mean",
    "aci_dispersion": "part of the ACI that is due to the spread",
    "aci_noise_floor": "ACI that sampling alone would give",
    "cir": "forward causal influence range",
    "backward_cir": "backward causal influence range",
    "std_error": "standard error",
    "lower": "lower end of the 95% interval",
    "upper": "upper end of the 95% interval",
    "aic": "Akaike information criterion",
    "path": "values after each iteration",
    "significance": "squared coefficient over its variance",
    "noise": "noise amplitude",
}


def cf_attributes(name: str, variable: xr.Variable) -> dict[str, str]:
    """A variable that is not listed in `LONG_NAMES` has a name that explains itself."""
    attributes = {"long_name": LONG_NAMES.get(name, name.replace("_", " "))}
    if name == "time" and variable.dtype.kind in "MO":
        attributes["standard_name"] = "time"
    units = str(variable.attrs.get("units", ""))
    if standard := _BY_UNITS.get(units):
        attributes["standard_name"] = standard
    return attributes
