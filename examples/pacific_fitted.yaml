# What `enkbs fit` makes of pacific.yaml and pacific_points.csv. The first names the data's source.
equations:
  sst: -a*sst
grid:
  lat: {from: -5.0, step: 0.5555555555555556, size: 18, ends: flat, order: 4, units: degrees_north}
  lon: {from: 150.0, step: 0.8333333333333334, size: 151, ends: flat, order: 4, units: degrees_east}
format_version: 1
noise:
  sst:
    std: q
    length: {lat: l_lat, lon: l_lon}
parameters:
  a: {guess: 0.17254962127532936, min: 0.0}
  q: {guess: 0.3310732038514915, min: 0.0}
  l_lat: {guess: 3.4661426344496045, min: 0.0}
  l_lon: {guess: 25.447948438527163, min: 0.0}
  e: {guess: 0.16214727255973074, min: 0.0}
initial:
  sst:
    mean: 0.0
    std: q/sqrt(2*a)
    length: {lat: l_lat, lon: l_lon}
measurements:
  sst: {value: sst, error: e}
time_unit: month
covariance:
  a: [0.00050443741588322, 0.00017144921806344103, -0.0006432313919207678, -0.003522070976458677, -2.3646998636583082e-05]
  q: [0.00017144921806344103, 0.00021949388864448, 0.00024278492566646894, 0.003261074099831189, -1.597141430287634e-05]
  l_lat: [-0.0006432313919207678, 0.00024278492566646903, 0.019700859198269662, 0.023772080662983697,
    0.00019759772960202364]
  l_lon: [-0.003522070976458677, 0.0032610740998311894, 0.023772080662983697, 0.9877343078630413, 0.0011211560145453772]
  e: [-2.3646998636583082e-05, -1.597141430287634e-05, 0.00019759772960202358, 0.0011211560145453774,
    2.4469522557361063e-05]
