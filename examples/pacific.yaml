# Monthly anomalies of sea surface temperature in the equatorial Pacific, in K. They fade at the
# rate a, and are stirred by a noise that is smooth in space. `pacific_sst.nc` is the whole field,
# from the Met Office's OSTIA analysis in SciTools/iris-sample-data (British Crown copyright, Open
# Government Licence), less each calendar month's mean. `pacific_points.csv` is that field at 45
# points, with 40% of the months left out at random. These are not real buoy readings.
grid:
  lat: {from: -5, step: 5/9, size: 18, units: degrees_north}
  lon: {from: 150, step: 5/6, size: 151, units: degrees_east}
equations:
  sst: -a*sst
noise:
  sst: {std: q, length: {lat: l_lat, lon: l_lon}}
initial:
  sst: {mean: 0, std: q/sqrt(2*a), length: {lat: l_lat, lon: l_lon}}
parameters:
  a: {guess: 0.3, min: 0}
  q: {guess: 0.5, min: 0}
  l_lat: {guess: 3, min: 0}
  l_lon: {guess: 20, min: 0}
  e: {guess: 0.3, min: 0}
measurements:
  sst: {error: e}
time_unit: month
