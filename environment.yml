# DOLFINx from conda-forge. Then: pip install --no-deps .   (see docs/installation.md)
name: fhn-dolfinx
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - mpich
  - c-compiler
  - pip
  - cffi>=1.16
  - h5py>=3.11
  - imagecodecs>=2024.6.1
  - lz4>=4
  - matplotlib-base>=3.9
  - meshio>=5.3.5
  - numpy>=2
  - pillow>=10.1
  - plotly>=6
  - psutil>=5.9
  - pydantic>=2.9
  - rich>=13
  - scipy>=1.13
  - setuptools>=77
  - sympy>=1.13
  - threadpoolctl>=3.2
  - tifffile>=2024.8.30
  - typer>=0.15
  - pip:
      - myokit>=1.36
