# El Niño as a linear recharge oscillator, in months.
#   T_E  Niño 3 sea surface temperature anomaly, °C
#   h_W  western Pacific thermocline depth anomaly, m
# The coefficients are a least-squares fit to the monthly anomalies of 1980-1999 in NOAA's GODAS
# reanalysis, as prepared by Andreou, Chen and Bollt (github.com/marandmath/ACI_code, MIT).
# enso_monthly.csv has those anomalies for 1980-2019.
equations:
  T_E: 0.046*T_E + 0.00885*h_W + 0.03
  h_W: -2.637*T_E - 0.1817*h_W - 0.522
noise: {T_E: 0.292, h_W: 3.146}
initial:
  T_E: {mean: 0, std: 1}
  h_W: {mean: 0, std: 13}
time_unit: month
