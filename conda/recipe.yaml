# Build from the project's root: rattler-build build --recipe conda/recipe.yaml
package:
  name: sfem-fenicsx
  version: 0.2.0

source:
  path: ..

build:
  noarch: python
  script: python -m pip install . --no-deps --no-build-isolation
  python:
    entry_points:
      - sfem = sfem_command:main

requirements:
  host:
    - python >=3.11
    - pip
    - setuptools >=77
  run:
    - python >=3.11
    - fenics-dolfinx 0.11.*
    - petsc * real_*
    - slepc4py
    - charset-normalizer >=3.4
    - clarabel >=0.10
    - filelock >=4
    - jinja2 >=3.1
    - joblib >=1.4
    - matplotlib-base >=3.8
    - meshio >=5.3.5
    - mpi4py >=4
    - numba >=0.61
    - numpy >=2
    - openpyxl >=3.1
    - pydantic >=2.7
    - scipy >=1.15
    - shapely >=2.1
    - threadpoolctl >=3.5
    - tqdm >=4.66

tests:
  - script:
      - sfem new settlement case.toml
      - sfem run case.toml
      - test -s case-results/report.html

about:
  summary: "Stochastic finite elements for FEniCSx: random fields, Monte Carlo and reliability"
  license: MIT
  license_file: LICENSE
