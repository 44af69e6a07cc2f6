"""List and load the variables in NumPy, MATLAB and HDF5 files."""
