"""The variables in NumPy, MATLAB and HDF5 files, whatever they mean."""
