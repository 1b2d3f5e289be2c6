# conda env create -f environment.yml && conda activate enkbs && pip install --no-deps -e .
name: enkbs
channels: [conda-forge, bioconda]
dependencies:
  - python>=3.11
  - pip
  - jinja2>=3.1
  - llvmlite>=0.48,<0.51
  - matplotlib>=3.9
  - netcdf4>=1.7.1
  - numba>=0.66,<0.69
  - numpy>=2.0
  - openpyxl>=3.1
  - pandas>=2.2.2
  - pint>=0.24.4
  - platformdirs>=4
  - pydantic>=2.11
  - pyyaml>=6
  - rich>=13
  - scipy>=1.13
  - snakemake>=9.27
  - typer>=0.15.3
  - xarray>=2025.10
  - distributed
  - hypothesis
  - pytest
