equations:
  x1: -0.60286218791831803*x1
  x2: 1.0836636452334116*x1 - 1.1466320791015387*x2
format_version: 1
noise: {x1: '1.0933948885479052', x2: '0.5235339164686961'}
initial:
  x1: {mean: 0.0, std: 1.0}
  x2: {mean: 0.0, std: 1.0}
discovery:
  library: 1
  constraints: []
