# Monthly anomalies of sea surface temperature among the islands of Indonesia, in K. They fade at
# the rate a, and are stirred by a noise that is correlated over l km. `indonesia_sst.nc` is the
# whole field, from the Met Office's OSTIA analysis in SciTools/iris-sample-data (British Crown
# copyright, Open Government Licence), less each calendar month's mean. The model takes only its
# points and its land from that file. `indonesia_points.csv` is the field at 30 points, with 30% of
# the months left out at random. These are not real buoy readings.
grid: {like: indonesia_sst.nc, sphere: true}
equations:
  sst: -a*sst
noise:
  sst: {std: q, length: l, shape: exponential}
initial:
  sst: {mean: 0, std: q/sqrt(2*a), length: l, shape: exponential}
parameters:
  a: {guess: 0.3, min: 0}
  q: {guess: 0.3, min: 0}
  l: {guess: 500, min: 0}
measurements:
  sst: {error: 0.01}
time_unit: month
