# Build with `conda build packaging/conda -c conda-forge`. This recipe has not been built yet.
{% set source = load_file_regex(load_file="hpcparticles/version.py", regex_pattern='__version__ = "(.+)"') %}

package:
  name: hpcparticles
  version: {{ source.group(1) }}

source:
  path: ../..

build:
  number: 0
  skip: true  # [win or py<310]
  script: {{ PYTHON }} -m pip install . --no-deps --no-build-isolation
  entry_points:
    - hpcparticles = hpcparticles.cli.main:main

requirements:
  build:
    - {{ compiler("cxx") }}
  host:
    - python
    - pip
    - setuptools >=64
  run:
    - python
    - astropy-base
    - charset-normalizer >=3.3
    - gsd >=3.0
    - h5py >=3.8
    - imagecodecs >=2023.9.18
    - matplotlib-base >=3.7
    - mpi4py >=4.1
    - numpy >=1.24
    - pillow >=10.3
    - psutil >=5.9
    - scipy >=1.11.1
    - tifffile >=2023.7.10
    - tqdm >=4.60
    - trimesh >=4.6

test:
  commands:
    - mpiexec -n 2 hpcparticles info --check

about:
  summary: Voronoi density grids, RBF-FD stencils, stippling and random packing on MPI ranks and GPUs
  license: BSD-3-Clause
  license_file: LICENSE
