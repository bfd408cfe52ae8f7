# conda env create --file install/environment.yml      (docs/install.md has the next steps)
name: crosscheck
channels: [conda-forge, nodefaults]
dependencies:
  - python>=3.11
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - openmpi  # or mpich; batch.slurm finds out which
  - c-compiler
  - numpy>=2.0
  - scipy>=1.13
  - fenics-basix>=0.9
  - mpi4py>=4.0
  - threadpoolctl>=3.5
  - msgspec>=0.19
  - rich>=13.7
  - jinja2>=3.1
  - matplotlib-base>=3.9
  - hatchling>=1.25
  - pip
