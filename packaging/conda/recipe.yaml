# Build with `rattler-build build --experimental -r packaging/conda -c conda-forge`. The flag lets it read the version.
context:
  version: ${{ (load_from_file("../../hpcparticles/version.py") | split('"'))[1] }}

package:
  name: hpcparticles
  version: ${{ version }}

source:
  path: ../..

build:
  number: 0
  skip: win
  script:
    env:
      HPCPARTICLES_CXXFLAGS: ${{ env.get("HPCPARTICLES_CXXFLAGS", default="") }}
      HPCPARTICLES_VECTOR_LEVEL: ${{ env.get("HPCPARTICLES_VECTOR_LEVEL", default="") }}
    content: ${{ PYTHON }} -m pip install . --no-deps --no-build-isolation
  python:
    version_independent: true  # the libraries use nothing of Python's
    entry_points:
      - hpcparticles = hpcparticles.cli.main:main

requirements:
  build:
    - ${{ compiler("cxx") }}
  host:
    - python 3.12.*
    - pip
    - setuptools >=64
  ignore_run_exports:
    from_package:
      - python
  run:
    - python >=3.10
    - astropy-base
    - charset-normalizer >=3.3
    - contourpy >=1.0.1
    - gsd >=3.0
    - h5py >=3.8
    - imagecodecs >=2023.9.18
    - matplotlib-base >=3.7
    - mpi4py >=4.1
    - numpy >=1.24
    - pillow >=10.3
    - psutil >=5.9
    - scipy >=1.11.1
    - simpleeval >=1.0
    - tifffile >=2023.7.10
    - tqdm >=4.60
    - trimesh >=4.6
  run_constraints:
    - cupy >=14.2

tests:
  - script:
      - mpiexec -n 2 hpcparticles sample cnfw -n 2000 -o halo.h5
      - mpiexec -n 2 hpcparticles density halo.h5 --grid 16 --project z -o map.fits --png map.png
    requirements:
      run:
        - mpich

about:
  summary: Voronoi density grids, RBF-FD stencils, stippling and random packing on MPI ranks and GPUs
  license: BSD-3-Clause
  license_file: LICENSE
