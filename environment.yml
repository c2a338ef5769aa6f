# The official DOLFINx build. With this environment active, `./run` installs the project into it.
name: cvxrecover
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - fenics-dolfinx=0.11
  - mpich
  - mpi4py
  - petsc4py
  - numpy>=2.0
  - scipy>=1.13
  - threadpoolctl>=3.5
  - lazy_loader>=0.4
  - cvxpy>=1.8
  - clarabel>=0.10
  - scs>=3.2.8
  - scikit-learn>=1.6
  - scikit-fem>=12.0
  - meshio>=5.3.5
  - h5py>=3.11
  - zarr>=3.1.4
  - openpyxl>=3.1
  - typer>=0.16
  - rich>=13.7
  - matplotlib>=3.9
  - pyvista>=0.45
  - netcdf4>=1.7.3
  - xarray>=2024.7
  - pytest>=8
  - pytest-xdist>=3.5
  - hypothesis>=6.100
  - nbmake>=1.5
  - ipykernel>=6.29
