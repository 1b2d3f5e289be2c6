# A drug in mg, by hours: a tablet of uncertain strength, and a drip whose rate is known.
# An assay measures the concentration in 4 litres of blood, to within a tenth.
equations:
  gut: -absorption*gut
  blood: absorption*gut - clearance*blood + drip
noise: 0
parameters: {absorption: 1, clearance: 0.2}
initial: {gut: {mean: 10, std: 2}, blood: {mean: 1, std: 0.2}}
inputs: {drip: hold}
measurements:
  assay: {value: blood/4, error: 0.1, scale: log}
bounds: {gut: {min: 0}, blood: {min: 0}}
time_unit: hour
