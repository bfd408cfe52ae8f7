# spack env create crosscheck install/spack.yaml      (docs/install.md has the next steps)
# The MPI is the one that the site's Spack configuration prefers.
spack:
  specs:
    - "python@3.11:"
    - py-fenics-dolfinx@0.11 +petsc4py
    - petsc +mumps +double ~complex
    - "py-numpy@2.0:"
    - "py-scipy@1.13:"
    - "py-fenics-basix@0.9:"
    - "py-mpi4py@4.0:"
    - "py-threadpoolctl@3.5:"
    - "py-msgspec@0.19:"
    - "py-rich@13.7:"
    - "py-jinja2@3.1:"
    - "py-matplotlib@3.9:"
    - "py-hatchling@1.25:"
    - py-pip
  concretizer:
    unify: true
  view: true
