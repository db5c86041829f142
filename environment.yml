# `conda env create && conda activate qlib`. A test keeps this in step with pyproject.toml.
name: qlib
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - make
  - charset-normalizer>=3.3
  - distributed>=2025.1
  - furo>=2024.8
  - h5netcdf>=1.3
  - h5py>=3.11
  - holidays>=0.60
  - hypothesis>=6.100
  - ipykernel>=6.29
  - joblib>=1.4
  - jupyterlab>=4.2
  - jupytext>=1.16
  - matplotlib>=3.9
  - mypy>=1.11
  - myst-nb>=1.2
  - nbconvert>=7.16.5
  - nbval>=0.11
  - numba>=0.61
  - numpy>=2.0.2
  - openpyxl>=3.1
  - pandas>=2.2.2
  - papermill>=2.6
  - pooch>=1.8
  - pyarrow>=16.1
  - pytest>=8
  - pytest-xdist>=3.6.1
  - pyyaml>=6
  - ruff>=0.6
  - scipy>=1.14
  - sphinx>=8.1
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - xarray>=2025.9.1
  - pip
  - pip:
      - arviz>=0.20
      - arviz-stats>=0.6
      - ciw>=3.2
      - latex2mathml>=3.77
      - python-calamine>=0.3
      - --editable .
variables:
  # Tells the Makefile to use this environment and not to make a .venv.
  QLIB_ENVIRONMENT: conda
